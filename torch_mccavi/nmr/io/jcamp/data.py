"""The spectrum or FID of one block.

Point counts and check values are verified. An NPOINTS one too high, as Varian writes it, is accepted if
FIRSTX, LASTX and DELTAX agree with the data. Intensities are the values times YFACTOR or FACTOR, and for a
FID times 2^$NC. An axis in Hz is divided by the frequency and then placed by .SHIFT REFERENCE, or by Bruker's
$OFFSET if it counts from the spectrum's edge.

A FID's carrier comes from $SFO1, or else is taken to be on water. Its sense of rotation is taken to be
Bruker's, except for Varian, Agilent, Spinsolve, Oxford X-Pulse and others that set $REVERSE.
"""

import re

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import Fid
from torch_mccavi.nmr.fid.transform import bruker_group_delay
from torch_mccavi.nmr.io.acquisition import bruker_scale
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.numbers import require_number, to_number
from torch_mccavi.nmr.io.jcamp.blocks import Block
from torch_mccavi.nmr.io.jcamp.values import decode_ordinates, plain_numbers
from torch_mccavi.nmr.io.source import MIN_POINTS, Points, check_mhz

_BACKWARD_PREDICTION = (3, 4)
"""Of $ME_mod. X-Pulse drops the points that its filter spoils, and gives their number as -$TDoff."""
_STEP_TOLERANCE = 0.5
"""Rounding the axis can change a step by this share of it. The steps between picked peaks vary far more."""


def recorded_mhz(block: Block) -> float | None:
    """Bruker's $SF is the frequency of 0 ppm, which the observe frequency only comes near."""
    return block.optional("$SF") or block.optional(".OBSERVEFREQUENCY") or None


def read_spectrum(block: Block, mhz: float | None) -> Points:
    if "NTUPLES" in block.records:
        x, intensity, unit = _read_page(block, "RY", "real")
    else:
        x, intensity, unit = _read_xy(block)
    mhz = check_mhz(recorded_mhz(block) or mhz, block.where)
    if unit == "PPM":
        return x, intensity, mhz
    if unit != "HZ":
        raise InputError(f"{block.where}: the axis must be in HZ or PPM, but its unit is {unit or 'missing'}")
    return x / mhz + _offset(block, x / mhz), intensity, mhz


def read_fid(block: Block, mhz: float | None) -> Fid:
    if "NTUPLES" not in block.records:
        raise InputError(f"{block.where}: is a raw FID without its imaginary part, so it cannot be processed")
    if block.optional("$AQMOD") in (0, 2) or "SEQUENTIAL" in block.text(".ACQUISITIONMODE"):
        raise InputError(f"{block.where}: its FID was not sampled as complex pairs, and is not processed")
    seconds, real, unit = _read_page(block, "RY", "real")
    signal = real + 1j * _read_page(block, "I", "imaginary")[1]
    signal *= bruker_scale(block.optional("$NC") or 0, "$NC", block.where)
    if unit != "SECONDS" or not seconds[-1] > seconds[0]:
        raise InputError(f"{block.where}: the time axis of a FID must rise, in SECONDS")
    width_hz = block.optional("$SWH") or (seconds.size - 1) / float(seconds[-1] - seconds[0])
    base = block.optional("$SF") or block.optional("$BF1")
    mhz = check_mhz(base or recorded_mhz(block) or mhz, block.where)
    if _turns_clockwise(block):
        signal = signal.conj()
    delay = bruker_group_delay(*map(block.optional, ("$DIGMOD", "$GRPDLY", "$DSPFVS", "$DECIM")))
    carrier_ppm = _carrier_ppm(block, base, width_hz / 2, mhz)
    is_late = not is_from_bruker(block) and block.optional("$MEMOD") in _BACKWARD_PREDICTION
    missed = max(-round(block.optional("$TDOFF") or 0), 0) if is_late else 0
    return Fid(signal, width_hz, mhz, carrier_ppm, delay, block.text(".SOLVENTNAME"), missed)


def is_from_bruker(block: Block) -> bool:
    """Other makers borrow Bruker's labels, but not those of its console."""
    return block.is_from("BRUKER|UXNMR|XWIN|TOPSPIN") or "$DSPFVS" in block.records


def is_from_spinsolve(block: Block) -> bool:
    return block.is_from(r"MAGRITEK|SPINSOLVE|\bSPA\d") or "$REFERENCEPOINT" in block.records


def _turns_clockwise(block: Block) -> bool:
    """The format leaves the sense open. Oxford Instruments declares its own in $REVERSE."""
    if block.is_from("VARIAN|AGILENT") or is_from_spinsolve(block):
        return True
    if block.is_from("BRUKER"):  # where $REVERSE is a choice in processing
        return False
    declared = block.text("$REVERSE")
    return declared in ("YES", "TRUE", "1") if declared else block.is_from("OXFORD|X-?PULSE|SPINFLOW")


def _carrier_ppm(block: Block, base: float | None, half_width_hz: float, mhz: float) -> float | None:
    carrier = block.optional("$SFO1")
    if is_from_spinsolve(block) and carrier in (None, base):
        if (carrier := block.optional("$BF1")) == base:
            carrier = None
        if carrier is None and (below_zero_hz := block.optional("$REFERENCEPOINT")) is not None:
            return (half_width_hz - below_zero_hz) / mhz
    return 1e6 * (carrier / base - 1) if base and carrier else None


def is_evenly_sampled(block: Block) -> bool:
    """Whether a table of X, Y pairs is a whole spectrum, as some programs store one under PEAK TABLE."""
    form, lines = block.tables[0]
    steps = np.diff(plain_numbers(lines)[0::2]) if form == "(XY..XY)" else np.empty(0)
    if steps.size < MIN_POINTS - 1:
        return False
    typical = np.median(steps)
    return bool(typical and np.mean(np.abs(steps - typical) <= _STEP_TOLERANCE * abs(typical)) > 0.99)


def _count(value: float, where: str) -> int:
    limits.check_count(where, int(value), limits.POINTS, "points")
    if value < 1:
        raise InputError(f"{where}: declares {value:g} points")
    return int(value)


def _read_xy(block: Block) -> tuple[Array, Array, str]:
    form, lines = block.tables[0]
    if "++" in form:
        count = _count(block.number("NPOINTS"), block.where)
        first, last, step = block.number("FIRSTX"), block.number("LASTX"), block.optional("DELTAX")
        # Varian declares one point too many, which the axis gives away.
        one_fewer = step and abs(abs((last - first) / step) - (count - 2)) < 0.5
        y = decode_ordinates(lines, count, block.where, may_lack=1 if one_fewer else 0)
        x = np.linspace(first, last, y.size)
    else:
        pairs = np.array(plain_numbers(lines))
        if not pairs.size or pairs.size != 2 * block.number("NPOINTS", pairs.size // 2):
            raise InputError(f"{block.where}: is damaged: its data are not the X, Y pairs that it declares")
        x, y = pairs[0::2] * block.number("XFACTOR", 1), pairs[1::2]
    return x, y * block.number("YFACTOR", 1), block.text("XUNITS")


def _read_page(block: Block, symbols: str, part: str) -> tuple[Array, Array, str]:
    def number(label: str, symbol: str) -> float:
        return require_number(block.column(label, symbol), block.where, f"{label} of {symbol}")

    for form, lines in block.tables:
        if page := re.match(rf"\((\w+)\+\+\(([{symbols}])\.\.", form):
            x, y = page.groups()
            count = _count(number("VARDIM", x), block.where)
            factor = number("FACTOR", y) if block.column("FACTOR", y) else 1.0
            values = decode_ordinates(lines, count, block.where) * factor
            return np.linspace(number("FIRST", x), number("LAST", x), count), values, block.column("UNITS", x)
    raise InputError(f"{block.where}: has no page with the {part} part of the data")


def _offset(block: Block, ppm: Array) -> float:
    """What to add to an axis that was in Hz, where the file counts Hz from somewhere other than 0 ppm."""
    reference = [to_number(part) for part in block.text(".SHIFTREFERENCE").strip("() ").split(",")[-2:]]
    point, shift = reference if len(reference) == 2 else (None, None)
    if point is not None and shift is not None and 1 <= point <= ppm.size:
        return shift - float(np.interp(point - 1, np.arange(ppm.size), ppm))
    counts_from_edge = min(abs(ppm[0]), abs(ppm[-1])) <= np.ptp(ppm) / ppm.size * 1.5
    highest = to_number(block.text("$OFFSET"))
    if highest is None and point == 0 and shift:
        highest = shift
    return highest - float(ppm.max()) if counts_from_edge and highest is not None else 0.0
