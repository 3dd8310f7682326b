"""Each first-order method as a loop over torch's own optimizers and `backward`, with nothing of torchgne's."""

import copy

from torch import nn


class Loop:
    """`groups(players)` gives the parameter groups, and `utilities(players)` a list of scalars."""

    def __init__(self, players, utilities, groups, base, clip=None, bound=None):
        self.utilities, self.clip, self.bound = utilities, clip, bound
        self.a, self.b = copy.deepcopy(players), copy.deepcopy(players)
        self.for_a, self.for_b = base(groups(self.a)), base(groups(self.b))
        self.last = None

    def profile(self):
        return nn.utils.parameters_to_vector(weights(self.a)).detach()

    def move(self, optimizer, players, clamp=True):
        for player in players if self.clip else ():
            nn.utils.clip_grad_norm_(player.parameters(), self.clip)
        optimizer.step()
        optimizer.zero_grad()
        if clamp:
            self.clamp(players)

    def clamp(self, players):
        for weight in weights(players) if self.bound else ():
            weight.detach().clamp_(-self.bound, self.bound)

    def own_gradients(self, numbers=None):
        values = self.utilities(self.a)
        for i in range(len(values)) if numbers is None else numbers:
            (-values[i]).backward(inputs=list(self.a[i].parameters()), retain_graph=True)

    def regret(self):
        count = range(len(self.a))
        deviating = [self.utilities([self.b[j] if j == i else self.a[j] for j in count])[i] for i in count]
        return sum(deviating) - sum(self.utilities(self.a))

    def Simultaneous(self):
        self.own_gradients()
        self.move(self.for_a, self.a)

    def Alternating(self, steps):
        for i, count in enumerate(steps):
            for _ in range(count):
                self.own_gradients([i])
                self.move(self.for_a, self.a)

    def Optimistic(self):
        before = self.profile()
        self.own_gradients()
        self.move(self.for_a, self.a, clamp=False)
        move = self.profile() - before
        last, self.last = move if self.last is None else self.last, move
        restore(self.a, before + 2 * move - last)
        self.clamp(self.a)

    def Extragradient(self):
        start = self.profile()
        for _ in range(2):
            self.own_gradients()
            restore(self.a, start)
            self.move(self.for_a, self.a)

    def EDA(self):
        starts = self.profile(), nn.utils.parameters_to_vector(weights(self.b)).detach()
        for _ in range(2):
            self.regret().backward()
            for weight in weights(self.b):
                weight.grad.neg_()
            for players, optimizer, start in zip((self.a, self.b), (self.for_a, self.for_b), starts):
                restore(players, start)
                self.move(optimizer, players)

    def ADA(self, reg, inner_steps):
        def objective():
            return self.regret() - reg / 2 * sum(
                (x - y).square().sum() for x, y in zip(weights(self.a), weights(self.b))
            )

        objective().backward(inputs=weights(self.a))
        self.move(self.for_a, self.a)
        for _ in range(inner_steps):
            (-objective()).backward(inputs=weights(self.b))
            self.move(self.for_b, self.b)


def weights(players):
    return [weight for player in players for weight in player.parameters()]


def restore(players, flat):
    for weight, part in zip(weights(players), flat.split([weight.numel() for weight in weights(players)])):
        weight.detach().copy_(part.view_as(weight))
