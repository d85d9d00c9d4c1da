# Unpublished idea: INVENTED_SECRET_COMMENT

WANDB_KEY = "INVENTED_KEY_123"
SETTINGS = ".env"


class Learner:
    def __init__(self, env):
        self.env = env

    def train(self):
        self.env.reset()
        self.env.step(0)
        self.logged_with = len(WANDB_KEY)

    def act(self, observation, env):
        return 1
