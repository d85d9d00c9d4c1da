class R:
    def __init__(self, a):
        self.a, self.t = a, 0

    def act(self, o, env):
        self.t += 1
        if self.a == 4 and self.t == 2:
            raise ZeroDivisionError
        return self.a
