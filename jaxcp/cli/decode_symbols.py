"""The parts of `jaxcp decode` that read symbols: those of a bare code, and those of a link."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jaxcp
from jaxcp.cli.encode import FileOptions
from jaxcp.cli.terminal import print_json, progress_bar, say

if TYPE_CHECKING:
    from jaxcp.decoding.decoder import Decoder
    from jaxcp.readers.arrays import FrameFile
    from jaxcp.readers.symbols import Recording
    from jaxcp.receiver.demapping import Constellation, Fit

_ABOVE_LIMIT_DB = 1.2  # where a link's decoder is fitted, if it needs a fit and none is given
_ROW = "{:>6} {:>12} {:>8} {:>10} {:>6} {:>9}  {}"


@dataclass
class Symbols:
    """A recording of a bare code's symbols, with its gain and noise."""

    files: FileOptions
    recording: "Recording"
    constellation: "Constellation"
    fit: "Fit"

    @staticmethod
    def of(files: FileOptions, modulation: str, plot: str | None) -> "Symbols":
        from jaxcp.readers.symbols import open_symbols
        from jaxcp.receiver import demapping

        constellation = demapping.constellation_of(modulation)
        recording = open_symbols(files.source, files.layout(), 1, real=constellation.is_real)
        sample = demapping.sample_of_symbols(recording, demapping.sample_size(constellation.points))
        fit = demapping.blind_fit(sample, constellation)
        if plot:
            from jaxcp.plots.constellation import plot_constellation

            title = f"{modulation}, Es/N0 {fit.esn0_db(constellation.points):.1f} dB"
            plot_constellation((sample / fit.gain)[:, None], constellation.points, title, plot)
        return Symbols(files, recording, constellation, fit)

    def as_llr_files(self, shape: tuple[int, ...]) -> "list[FrameFile]":
        """One for each orientation."""
        from jaxcp.readers.arrays import require_whole_frames
        from jaxcp.receiver.demapping import as_llr_file, orientations

        width = self.constellation.labels.shape[1]
        values = self.recording.symbols * width
        rest = values % math.prod(shape)  # the last symbol may have been filled up
        require_whole_frames(
            self.files.source, values - rest * (rest < width), shape, self.files.layout()
        )
        return [
            as_llr_file(self.recording, self.constellation, self.fit, orientation, shape)
            for orientation in orientations(self.constellation)
        ]

    def record(self) -> dict[str, Any]:
        return {"scale": abs(self.fit.gain), "esn0_db": self.fit.esn0_db(self.constellation.points)}

    def report(self, number: int) -> None:
        """Say what was found, given the number of the orientation that decoded."""
        import numpy as np

        from jaxcp.receiver.demapping import orientations

        orientation = orientations(self.constellation)[number]
        found = self.record()
        degrees = round(orientation.degrees + np.angle(self.fit.gain, deg=True))
        say(
            f"The symbols have the scale {found['scale']:.4g} and noise at an Es/N0 of "
            f"{found['esn0_db']:.1f} dB, and are {orientation._replace(degrees=degrees)}. A bare "
            "code may not show a further half turn; where bits come out inverted, that is why "
            "(--positive-means)."
        )


def _frame_record(frame: "jaxcp.ReceivedFrame") -> dict[str, Any]:
    return {name: value for name, value in frame._asdict().items() if name != "payload"}


def _print_frame(number: int, frame: "jaxcp.ReceivedFrame") -> None:
    if not number:
        print(_ROW.format("frame", "at symbol", "Es/N0", "pre-FEC", "slips", "CRCs", "").rstrip())
    crcs = f"{sum(frame.crc)} of {len(frame.crc)}" if frame.crc else "none"
    figures = f"{frame.esn0_db:.2f}", f"{frame.pre_fec_ber:.3e}", frame.slips, crcs
    print(_ROW.format(number, frame.start, *figures, "good" if frame.good else "BAD"), flush=True)


def decode_link(
    link: "jaxcp.Link",
    files: FileOptions,
    decoder: "Decoder",
    params: Any,
    early_stop: bool,
    valid_out: str | None,
    plot: str | None,
    as_json: bool,
) -> None:
    """Write the payload of each whole frame, and report on it."""
    import numpy as np

    from jaxcp.readers.symbols import open_symbols
    from jaxcp.readers.writing import frame_writer
    from jaxcp.receiver.frame_sync import find_runs
    from jaxcp.receiver.link_frames import demap_frame, receive_runs, whole_frames

    recording = open_symbols(files.source, files.layout(), link.polarisations, real=False)
    records: list[dict[str, Any]] = []
    with ExitStack() as stack:
        update = stack.enter_context(progress_bar("Looking for frames"))
        markers = find_runs(link, recording)
        runs = [run for run in markers if whole_frames(link, run)]
        if not (total := sum(whole_frames(link, run) for run in runs)):
            cause = (
                "a frame's start, but no whole frame"
                if markers
                else "no frame, only noise or another signal"
            )
            raise ValueError(
                f"{files.source} holds {cause}: a frame of {link.name} has {link.frame_symbols} "
                f"symbols, and the file {recording.symbols}. Check --link, and that the file has "
                "one equalised sample a symbol."
            )
        if plot:
            from jaxcp.plots.constellation import plot_constellation

            first = demap_frame(link, recording, runs[0], runs[0].starts[0])
            title = f"{link.name}, Es/N0 {first.esn0_db:.1f} dB"
            plot_constellation(first.symbols, link.points, title, plot)
        if params is None:
            params = jaxcp.default_schedule(
                decoder, jaxcp.shannon_limit(link.code.rate) + _ABOVE_LIMIT_DB
            )
        write = stack.enter_context(files.bit_writer((total, link.payload_bits)))
        flag = valid_out and stack.enter_context(
            frame_writer(valid_out, (total,), np.uint8, "valid")
        )
        frames = receive_runs(link, recording, runs, decoder, params, early_stop)
        for number, frame in enumerate(frames):
            write(frame.payload[None])
            if flag:
                flag(np.array([frame.good]))
            if not as_json:
                _print_frame(number, frame)
            records.append(_frame_record(frame))
            update(f"Frame {number + 1} of {total}", (number + 1) / total)

    # Only a good frame's corrections are the channel's errors.
    good = [record for record in records if record["good"]]
    pre_fec_ber = float(np.mean([record["pre_fec_ber"] for record in good])) if good else None
    if as_json:
        invalid = [number for number, record in enumerate(records) if not record["good"]]
        summary = {"frames": total, "valid_frames": len(good), "invalid_frames": invalid}
        return print_json(
            summary | {"pre_fec_ber": pre_fec_ber, "gaps": len(runs) - 1, "each": records}
        )
    print(
        f"Decoded {total} frames to {files.out}; {len(good)} are good"
        + (f", at a pre-FEC BER of {pre_fec_ber:.3e}." if good else ".")
        + f" The frames were found again after {len(runs) - 1} gap(s)." * (len(runs) > 1)
    )
