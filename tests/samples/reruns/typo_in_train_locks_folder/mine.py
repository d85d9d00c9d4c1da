class L:
    def __init__(self, env):
        self.env = env

    def train(self):
        self.env.reset()
        self.env.step(0)

    def act(self, o, env):
        return 0
