"""Fitting a schedule: each half iteration's parameters maximise its GMI."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Shaped

from jaxcp.backend.devices import is_traced
from jaxcp.backend.memory import require_memory
from jaxcp.channels.frames import Key, channel_on
from jaxcp.channels.models import ChannelLike
from jaxcp.channels.snr import Decibels, esn0_from_ebn0
from jaxcp.checks import require_bits, require_integer, require_llrs
from jaxcp.codes.coupled import CoupledCode
from jaxcp.codes.frames import frame_shape
from jaxcp.decoding.decoder import Decoder, Llrs, as_params
from jaxcp.decoding.messages import MessagePassing
from jaxcp.decoding.recipes import require_fit_place
from jaxcp.decoding.stages import Iterating
from jaxcp.decoding.step import Schedule, Source
from jaxcp.fitting.gradient_solver import GradientSolver
from jaxcp.fitting.population import BYTES_PER_BIT, HalfIteration, row_of
from jaxcp.fitting.scale_solver import ScaleSolver
from jaxcp.fitting.supplies import Before, Drawing, Supply, recorded
from jaxcp.fitting.waterfall import OnPause, fitted_rows, rows_on_hard_frames
from jaxcp.postprocessing.base import Params

METHODS = ("auto", "grid", "optax")

OnStep = Callable[[HalfIteration], None] | None


def _free_parameters(stage: Iterating) -> int:
    held = stage.lifted_post.held if isinstance(stage, MessagePassing) else ()
    return len(jax.tree.leaves(stage.init())) - len(held)


def choose_source(stage: MessagePassing, method: str = "auto", **descent: Any) -> Source:
    """The solver of this method; `"auto"` leaves fixed coefficients as they are."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use {', '.join(METHODS)}.")
    if method == "grid" and not stage.post.scaling:
        raise ValueError('The method grid fits only plain scales. Give method="optax".')
    if (method == "auto" and stage.fixed) or not _free_parameters(stage):
        return Schedule(params=stage.init())
    if method == "optax" or not stage.post.scaling:
        return GradientSolver(**descent)
    # An iteration of a window does the work of several half iterations, and its scales leap.
    return ScaleSolver(leaps=isinstance(stage.code, CoupledCode) and not stage.sweeps)


def fit_on(
    decoder: Decoder,
    supply: Supply,
    method: str = "auto",
    on_step: OnStep = None,
    on_pause: OnPause = None,
    fit_at: str | None = None,
    **descent: Any,
) -> Params:
    """Fit on any supply of frames. Drawn ones come from no higher than the waterfall."""
    require_fit_place(fit_at)

    alone = len(decoder.iterating) == 1

    def fit(iterating: Iterating, before: Before) -> Params:
        if iterating.sends in ("decisions", "integers") and not on_step:
            return iterating.init()
        stage = iterating.in_floats()
        source = choose_source(stage, method if alone or not stage.fixed else "auto", **descent)
        if not stage.half_iterations or not (source.solves or on_step):
            return stage.init()
        place = fit_at or stage.settings.get("fit_at", "waterfall")
        if place == "waterfall" and source.solves and isinstance(supply, Drawing):
            rows = rows_on_hard_frames(stage, before, source, supply, on_pause)
        else:
            rows = fitted_rows(stage, before, source, supply, on_pause)
        if is_traced(rows):
            if on_step:
                raise ValueError("Under jit, vmap or grad, no step can be seen. Leave out on_step.")
            return rows.params
        if on_step:
            for index in range(stage.half_iterations):
                on_step(row_of(jax.device_get(rows), index))
        return jax.device_put(rows.params)

    schedules = list[Params]()
    for place, stage in enumerate(decoder.stages):
        if isinstance(stage, Iterating):
            earlier = Decoder(decoder.stages[:place]) if place else None
            schedules.append(fit(stage, Before(earlier, tuple(schedules))))
    return as_params(schedules)


def require_parameters(decoder: Decoder) -> None:
    """Refuse a decoder that has nothing to learn."""
    if not (decoder.half_iterations and jax.tree.leaves(decoder.init())):
        name = decoder.settings["decoder"]
        raise ValueError(f"The decoder {name} has no parameters to tune or train.")


def _warn_if_nothing_to_fit(decoder: Decoder, method: str) -> None:
    name = decoder.settings["decoder"]
    if not jax.tree.leaves(decoder.init()):
        warnings.warn(f"The decoder {name} has no parameters, so nothing is fitted.", stacklevel=3)
    elif decoder.fixed and (method == "auto" or not any(map(_free_parameters, decoder.iterating))):
        warnings.warn(
            f"The coefficients of {name} are fixed, so nothing is fitted. Use tune to adapt them.",
            stacklevel=3,
        )


def fit_gmi(
    key: Key,
    decoder: Decoder,
    ebn0_db: Decibels,
    *,
    channel: ChannelLike = "bpsk",
    frames: int | None = None,
    method: str = "auto",
    on_step: OnStep = None,
    fit_at: str | None = None,
) -> Params:
    """Choose each half iteration's parameters in turn, for the largest GMI over many frames.

    Where the frames at `ebn0_db` are solved early, they teach nothing of the rare ones that fail,
    so it fits in the waterfall. The frames are random codewords, and never those of `simulate`.
    Without `on_step` it works under `jit`, and under `vmap` over `key` and `ebn0_db`.

    Args:
        key: A JAX key or a seed.
        decoder: Its `objective` says whether the GMI is that of `v + l_in` or `v + l_ch`.
        ebn0_db: Where to fit.
        channel: A name, a `Channel` or a function; see `make_channel`.
        frames: The default is 2^23 bits' worth, and at most 4096. On a coupled code, the number
            of streams; each is fitted on at one place, clear of its ends.
        method: `"grid"` for plain scales as in `linear_scaling`, `"optax"` for any differentiable
            post-processing, or `"auto"`.
        on_step: Receives what each half iteration did to the frames that it was fitted on.
        fit_at: `"point"` fits at `ebn0_db`, however easy its frames are. The default is the
            decoder's option of that name, or else `"waterfall"`.

    Returns:
        The parameters for `decoder.decode`, with the half iteration as their leading axis.
    """
    esn0_from_ebn0(ebn0_db, decoder.code.rate, channel)  # checks its range
    _warn_if_nothing_to_fit(decoder, method)
    drawing = Drawing(key, ebn0_db, channel_on(channel, decoder.code), frames)
    return fit_on(decoder, drawing, method, on_step, fit_at=fit_at)


def fit_recorded(
    decoder: Decoder,
    llr: Llrs,
    bits: Shaped[ArrayLike, "..."],
    *,
    method: str = "auto",
    on_step: OnStep = None,
) -> Params:
    """`fit_gmi` on your own channel LLRs, and the coded `bits` that were sent, of equal shape."""
    require_llrs("The LLR array", llr, frame_shape(decoder.code))
    require_bits("The bits", bits)
    if np.shape(bits) != np.shape(llr) or not np.size(llr):
        raise ValueError(
            f"The bits have shape {list(np.shape(bits))} and the LLRs {list(np.shape(llr))}. "
            "Give one coded bit for each LLR; code.encode makes them from the message."
        )
    require_memory(np.size(llr) * BYTES_PER_BIT, "This recording", "Fit on a part of it.")
    values = jnp.asarray(llr, jnp.float32)
    sent = jnp.asarray(bits).astype(jnp.uint8)
    if not is_traced(values, sent):
        if (decoder.code.encode(decoder.code.message(sent)).astype(jnp.uint8) != sent).any():
            raise ValueError("The bits are not codewords of this code. Check it, and their order.")
        if (jnp.sign(values) * (1 - 2.0 * sent)).mean() < 0:
            raise ValueError(
                "Most LLRs contradict their bits. A positive one means 0: negate them."
            )
    _warn_if_nothing_to_fit(decoder, method)
    return fit_on(decoder, lambda *stage: recorded(*stage, values, sent), method, on_step)


def train_greedy(
    key: Key,
    decoder: Decoder,
    ebn0_db: float,
    *,
    channel: ChannelLike = "bpsk",
    frames: int | None = None,
    steps: int = 200,
    learning_rate: float = 0.03,
    solved_weight: float = 0.1,
    on_step: OnStep = None,
) -> Params:
    """Maximise each half iteration's GMI in turn, by `steps` steps of Adam from the one before.

    Frames without a wrong bit count only with `solved_weight`, so late half iterations learn from
    the frames that are still wrong. At 1 this is `fit_gmi`, which explains the other arguments.
    """
    if not 0 <= solved_weight <= 1:
        raise ValueError(f"solved_weight must be from 0 to 1, but is {solved_weight}.")
    descent: dict[str, Any] = {
        "steps": require_integer("steps", steps, 2),
        "learning_rate": float(learning_rate),
    }
    require_parameters(decoder)
    _warn_if_nothing_to_fit(decoder, "optax")
    supply = Drawing(key, ebn0_db, channel_on(channel, decoder.code), frames)
    return fit_on(decoder, supply, "optax", on_step, solved_weight=solved_weight, **descent)
