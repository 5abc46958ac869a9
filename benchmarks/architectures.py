"""Networks as researchers write them in torch, with a plain training loop."""

import numpy as np
import torch
from torch import nn


class Scaled(nn.Module):
    """A body between standardised controls and voltages, with a linear fit beside it."""

    def __init__(self, data, body):
        super().__init__()
        controls, voltages = torch.tensor(data.controls), torch.tensor(data.voltages)
        spread = controls.std(0)
        self.register_buffer("mean", controls.mean(0))
        self.register_buffer("gain", torch.where(spread > 1e-9, 1 / spread, 0.0))
        self.register_buffer("level", voltages.mean(0))
        x = (controls - self.mean) * self.gain
        self.register_buffer("fit", torch.linalg.pinv(x, rtol=1e-8) @ (voltages - self.level))
        self.register_buffer("rest", (voltages - self.level - x @ self.fit).std(0))
        self.body = body
        self.float()

    def forward(self, controls):
        x = (controls - self.mean) * self.gain
        return self.level + x @ self.fit + self.rest * self.body(x)


def dense(case, activation, width=64):
    inputs, outputs = len(case.control_names), len(case.voltage_names)
    return nn.Sequential(
        nn.Linear(inputs, width),
        activation(),
        nn.Linear(width, width),
        activation(),
        nn.Linear(width, outputs),
    )


class Normalised(nn.Module):
    """Two residual blocks, each with layer normalisation and SiLU."""

    def __init__(self, case, width=48):
        super().__init__()
        self.entry = nn.Linear(len(case.control_names), width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
            )
            for _ in range(2)
        )
        self.exit = nn.Linear(width, len(case.voltage_names))

    def forward(self, x):
        hidden = self.entry(x)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.exit(hidden)


class MessagePassing(nn.Module):
    """Each bus has its own controls as features. Messages go both ways along every branch."""

    def __init__(self, case, width=12, rounds=3):
        super().__init__()
        buses = len(case.buses)
        start, end = (
            torch.tensor(np.array(each)) for each in (case.branches.from_bus, case.branches.to_bus)
        )
        self.register_buffer("sender", torch.cat([start, end]))
        self.register_buffer("receiver", torch.cat([end, start]))
        at_buses = [case.generators.bus] * 2 + [case.loads.bus] * 2  # as in `control_names`
        slots = np.concatenate([4 * bus + feature for feature, bus in enumerate(at_buses)])
        self.register_buffer("to_buses", torch.eye(4 * buses)[slots])
        self.embedding = nn.Parameter(0.3 * torch.randn(buses, width))
        self.entry = nn.Linear(4, width)
        self.messages = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        self.updates = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        self.vm, self.phi = nn.Linear(width, 1), nn.Linear(2 * width, 1)

    def forward(self, x):
        state = torch.tanh(self.entry((x @ self.to_buses).view(len(x), -1, 4)) + self.embedding)
        for message, update in zip(self.messages, self.updates, strict=True):
            sent = torch.tanh(message(self._at_ends(state)))
            received = torch.zeros_like(state).index_add(1, self.receiver, sent)
            state = state + torch.tanh(update(torch.cat([state, received], -1)))
        branches = self._at_ends(state)[:, : len(self.sender) // 2]
        return torch.cat([self.vm(state), self.phi(branches)], 1).squeeze(-1)

    def _at_ends(self, state):
        return torch.cat([state[:, self.sender], state[:, self.receiver]], -1)


BODIES = {
    "ReLU": lambda case: dense(case, nn.ReLU),
    "GELU": lambda case: dense(case, nn.GELU),
    "layer normalisation": Normalised,
    "message passing": MessagePassing,
}


def trained(name, data, steps, seed=0):
    """By Adam in float32, and returned in float64."""
    torch.manual_seed(seed)
    module = Scaled(data, BODIES[name](data.case))
    controls, voltages = (torch.tensor(each).float() for each in (data.controls, data.voltages))
    optimizer = torch.optim.Adam(module.parameters())
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(controls), (128,))
        optimizer.zero_grad()
        ((module(controls[batch]) - voltages[batch]) / module.rest).square().mean().backward()
        optimizer.step()
        rates.step()
    return module.double().eval()
