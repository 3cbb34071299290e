"""`at_checkpoint` against real training, on torch's own optimizers and Transformers' models."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from optsched import InputError, schedules
from optsched.measure import at_checkpoint
from optsched.measure.network import Network, borrowed

FEATURES, COPIES, BATCH, NOISE = 40, 60, 8, 0.5
SCALES = torch.arange(1.0, FEATURES + 1) ** -0.6


def regression(count, seed=0, batch=BATCH):
    """Batches whose every output is the sum of the features, under its own noise."""
    generator = torch.Generator().manual_seed(seed)
    for _ in range(count):
        inputs = torch.randn(batch, FEATURES, generator=generator) * SCALES
        noise = NOISE * torch.randn(batch, COPIES, generator=generator)
        yield inputs, 0.3 * inputs.sum(1, keepdim=True) + noise


def linear_network():
    network = nn.Linear(FEATURES, COPIES, bias=False)
    nn.init.zeros_(network.weight)
    return network


def true_loss(network):
    return float((((network.weight.detach() - 0.3) * SCALES) ** 2).sum(1).mean()) + NOISE**2


def train(network, optimizer, rates, batches, clip=None):
    for rate, (inputs, targets) in zip(rates, batches, strict=False):
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        mse_loss(network(inputs), targets).backward()
        if clip:
            nn.utils.clip_grad_norm_(network.parameters(), clip)
        optimizer.step()


def measured(network, optimizer, batches, loss="cross_entropy", **options):
    options = {"budget": 200, "progress": False} | options
    return at_checkpoint(network, optimizer, batches, loss, **options)


SGD, Adam, AdamW = torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW


@pytest.mark.parametrize(
    ("kind", "rate", "settings", "clip"),
    [
        (SGD, 10.0, {}, None),
        (SGD, 1.0, {"momentum": 0.9, "nesterov": True, "weight_decay": 1e-4}, None),
        (SGD, 10.0, {"momentum": 0.8, "dampening": 0.8}, None),
        (SGD, 40.0, {}, 0.02),
        (Adam, 0.02, {"betas": (0.9, 0.99)}, 0.02),
        (AdamW, 0.02, {"betas": (0.9, 0.99), "weight_decay": 0.1}, None),
    ],
)
def test_the_forecast_of_a_quadratic_is_what_training_does(kind, rate, settings, clip):
    network = linear_network()
    optimizer = kind(network.parameters(), rate, **settings)
    train(network, optimizer, [rate] * 600, regression(600), clip)
    # Adam's record shows its clipping, so only SGD has to be told.
    told = {"max_grad_norm": clip} if kind is SGD else {}
    local = measured(network, optimizer, regression(2000, 1), "squared_error", budget=2000, **told)
    before, rates = true_loss(network), schedules.linear(200, rate).lr
    train(network, optimizer, rates, regression(200, 2), clip)
    assert local.loss == pytest.approx(before, rel=0.03)
    assert local.loss_change(rates) == pytest.approx(true_loss(network) - before, rel=0.1)
    low, high = local.interval(rates)
    assert low < true_loss(network) - before < high


def test_accumulated_batches_have_the_noise_of_their_sum():
    network = linear_network()
    optimizer = SGD(network.parameters(), 1.0)
    whole = measured(network, optimizer, regression(200, batch=32), "mse")
    parts = measured(network, optimizer, regression(800), "mse", accumulation=4)
    assert parts.noise.sum() == pytest.approx(whole.noise.sum(), rel=0.3)


def test_the_curvature_is_the_gauss_newton_matrix():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4))
    inputs, labels = torch.randn(6, 3), torch.randint(4, (6,))
    named = dict(module.named_parameters())
    parts = torch.func.jacrev(lambda w: torch.func.functional_call(module, w, inputs))(named)
    jacobian = torch.cat([part.flatten(2) for part in parts.values()], 2).detach()
    p = module(inputs).softmax(1).detach()
    by_outputs = torch.diag_embed(p) - p[:, :, None] * p[:, None]
    matrix = torch.einsum("bci,bcd,bdj->ij", jacobian, by_outputs, jacobian) / 6
    scale, x = torch.rand(len(matrix)), torch.randn(len(matrix))
    with borrowed(module, list(named.values())):
        network = Network(module, list(named.values()), "cross_entropy", [inputs, labels])
        product = network.curvature(scale, x, [inputs, labels])
    exact = scale * (matrix @ (scale * x))
    assert (product.vector - exact).norm() < 0.01 * exact.norm()
    assert product.curvature == pytest.approx(float(x @ exact), rel=0.01)


def classifier(*middle):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(6, 12), *middle, nn.ReLU(), nn.Linear(12, 3))
    batches = [(x, x[:, :3].argmax(1)) for x in torch.randn(20, 8, 6)]
    optimizer = AdamW(network.parameters(), 0.01)
    for inputs, labels in batches:
        cross_entropy(network(inputs), labels).backward()
        optimizer.step()
    return network, optimizer, batches


@pytest.mark.parametrize("fails", [False, True])
def test_everything_is_left_as_it_was(fails):
    network, optimizer, batches = classifier(nn.BatchNorm1d(12), nn.Dropout(0.2))
    network.bfloat16()

    def state():
        tensors = [*network.state_dict().values(), *(w.grad for w in network.parameters())]
        tensors += [value for each in optimizer.state.values() for value in each.values()]
        described = [(t.data_ptr(), t.dtype, t.tolist()) for t in tensors]
        generators = torch.get_rng_state().tolist(), random.getstate()
        return described, generators, np.random.get_state()[1].tolist()  # noqa: NPY002

    def augmented():
        for inputs, labels in batches:
            yield inputs + random.random() + np.random.rand(), labels  # noqa: NPY002
        if fails:
            raise KeyboardInterrupt

    before = state()
    if fails:
        with pytest.raises(KeyboardInterrupt):
            measured(network, optimizer, augmented())
    else:
        with torch.no_grad():
            assert measured(network, optimizer, augmented()).batches == 20
    assert state() == before and network.training


def test_it_keeps_to_its_budget_and_shows_progress(capsys):
    network, optimizer, batches = classifier(nn.BatchNorm1d(12))
    passes, drawn = [], []
    network.register_forward_hook(lambda *_: passes.append(torch.is_grad_enabled()))
    source = (drawn.append(i) or batches[i % 20] for i in range(10**6))
    measured(network, optimizer, source, budget=400, progress=True)
    # A pass with no backward one costs a third of a step.
    assert sum(passes) + passes.count(False) / 3 < 400 and len(drawn) <= 400
    assert "Measuring the network" in capsys.readouterr().err


def test_a_group_counts_by_its_rate_and_a_function_by_its_scale():
    network, _, batches = classifier()
    head, body = list(network[-1].parameters()), list(network[0].parameters())
    alone = measured(network, SGD(head, 0.1), batches)
    slow = SGD([{"params": head}, {"params": body, "lr": 1e-9}], 0.1)
    rates = schedules.linear(30, 0.1).lr
    change = alone.loss_change(rates)
    assert measured(network, slow, batches).loss_change(rates) == pytest.approx(change, rel=0.01)
    summed = measured(network, SGD(head, 0.1 / 8), batches, nn.CrossEntropyLoss(reduction="sum"))
    assert summed.loss_change(rates / 8) == pytest.approx(8 * change, rel=0.15)


def test_transformers_models_as_they_come():
    from transformers import (
        BertConfig,
        BertForMaskedLM,
        GPT2Config,
        GPT2LMHeadModel,
        T5Config,
        T5ForConditionalGeneration,
    )

    torch.manual_seed(0)
    tokens = (torch.randint(20, (16, 4, 1)) + torch.arange(6)) % 20
    masked = torch.where(torch.arange(6) % 3 == 1, tokens, -100)
    gpt = GPT2LMHeadModel(GPT2Config(vocab_size=21, n_embd=8, n_layer=1, n_head=2))
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    bert = BertForMaskedLM(BertConfig(vocab_size=21, num_hidden_layers=1, **sizes))
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    t5 = T5ForConditionalGeneration(T5Config(vocab_size=21, decoder_start_token_id=0, **sizes))
    for model, inputs, labels, as_pairs in [
        (gpt, tokens, tokens, False),
        (gpt, tokens, tokens, True),
        (bert, torch.where(masked < 0, tokens, 20), masked, False),
        (t5, tokens, tokens, False),
    ]:
        batches = [{"input_ids": x, "labels": y} for x, y in zip(inputs, labels, strict=True)]
        own = np.mean([model.eval()(**batch).loss.item() for batch in batches])
        given = [tuple(batch.values()) for batch in batches] if as_pairs else batches
        local = measured(model, SGD(model.parameters(), 0.01), given)
        assert local.loss == pytest.approx(own, rel=1e-5)
        assert local.loss_change([0.01] * 10) < 0
    with pytest.raises(InputError, match="own loss"):
        measured(t5, SGD(t5.parameters(), 0.01), batches, lambda logits, _: logits.square().mean())


class Lars(SGD):
    def step(self):
        pass


@pytest.mark.parametrize("kind", [torch.optim.RMSprop, torch.optim.NAdam, Lars])
def test_other_optimizers_are_refused_by_name(kind):
    network, _, batches = classifier()
    with pytest.raises(InputError, match=f"^{kind.__name__} cannot"):
        measured(network, kind(network.parameters()), batches)


def test_bad_arguments_are_named():
    network, optimizer, batches = classifier()
    for arguments, message in [
        ((network, Adam(network.parameters()), batches), "has taken no step"),
        ((copy.deepcopy(network), optimizer, batches), "not the network's"),
        ((network, optimizer, batches[:3]), "gave 3 batches"),
        ((network, optimizer, [x for x, _ in batches]), "must be a pair"),
        ((network, optimizer, [(x * np.nan, y) for x, y in batches]), "loss is nan"),
        ((network, optimizer, batches, "hinge"), "`loss` must be one of"),
        ((network, optimizer, batches, "squared_error"), r"shape \(8, 3\).*shape \(8,\)"),
    ]:
        with pytest.raises(InputError, match=message):
            measured(*arguments)
