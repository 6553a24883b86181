"""A simulated FID with a known spectrum, and each vendor's way of storing one."""

import base64
import struct
import zlib
from dataclasses import replace

import numpy as np

from torch_mccavi.nmr.fid.data import Fid

MHZ, WIDTH_HZ, CARRIER_PPM = 500.0, 8000.0, 4.75
# ppm, area, full width in Hz
LINES = (
    (0.0, 3.0, 2.0),
    (1.323, 2.0, 2.0),
    (1.337, 2.0, 2.0),
    (1.92, 1.0, 2.0),
    (3.04, 4.0, 2.5),
    (4.06, 2.5, 2.5),
    (5.4, 0.5, 2.0),
    (7.55, 1.0, 2.0),
    (8.46, 0.4, 2.0),
)
LIPIDS = ((0.86, 25.0, 35.0), (1.27, 60.0, 30.0), (2.02, 15.0, 40.0), (5.3, 6.0, 35.0))


def simulate_fid(
    lines=LINES, *, points=8192, phase=0.0, delay=0.0, water=0.0, noise=0.003, shim_hz=0.0, seed=0
):
    """`delay` is in points and is recorded. `water` is an area, and `shim_hz` gives every line a tail."""
    rng = np.random.default_rng(seed)
    seconds = np.arange(4 * points) / WIDTH_HZ

    def decay(ppm, area, width):
        return area * np.exp((2j * np.pi * (ppm - CARRIER_PPM) * MHZ - np.pi * width) * seconds)

    signal = sum((decay(*line) for line in lines), 0j * seconds) / (1 + 2j * np.pi * shim_hz * seconds)
    signal += decay(4.76, water * np.exp(2j), 8) + decay(4.73, water / 2 * np.exp(-1j), 25)
    signal *= np.exp(1j * np.radians(phase))
    if delay:
        signal[0] /= 2
        signal = np.fft.ifft(np.fft.fft(signal) * np.exp(-2j * np.pi * delay * np.fft.fftfreq(signal.size)))
    signal = signal[:points] + noise * (rng.normal(size=(points, 2)) @ [1, 1j])
    return Fid(signal, WIDTH_HZ, MHZ, CARRIER_PPM, delay)


def absorption(ppm, lines=LINES, broadening=0.3):
    """The Lorentzians in closed form, on the scale of a discrete transform."""
    half_widths = [(width + broadening) / 2 for _, _, width in lines]
    return sum(
        area * WIDTH_HZ / (2 * np.pi) * half / (half**2 + ((ppm - centre) * MHZ) ** 2)
        for (centre, area, _), half in zip(lines, half_widths, strict=True)
    )


def write_bruker(folder, fid, *, dtype="<i4", **changes):
    folder.mkdir(parents=True, exist_ok=True)
    parameters = {
        "AQ_mod": 3,
        "BF1": MHZ,
        "BYTORDA": int(dtype[0] == ">"),
        "DTYPA": 2 * (dtype[1] == "f"),
        "GRPDLY": fid.group_delay,
        "NC": -16,
        "NS": 32,
        "NUC1": "<1H>",
        "PULPROG": "<noesypr1d>",
        "RG": 90.5,
        "SFO1": MHZ * (1 + 1e-6 * CARRIER_PPM),
        "SW_h": WIDTH_HZ,
        "TD": 2 * fid.signal.size,
    } | changes
    (folder / "acqus").write_text("".join(f"##${name}= {value}\n" for name, value in parameters.items()))
    (fid.signal.view(float) * 2**16).round().astype(dtype).tofile(folder / "fid")
    return folder


def write_varian(folder, fid, *, blocks=1, nucleus="H1"):
    folder.mkdir(parents=True, exist_ok=True)
    values = {
        "sw": WIDTH_HZ,
        "reffrq": MHZ,
        "rfl": WIDTH_HZ / 2 - CARRIER_PPM * MHZ + 100,
        "rfp": 100,
        "nt": 32,
        "gain": 20,
        "tn": f'"{nucleus}"',
        "seqfil": '"noesypr1d"',
    }
    text = "".join(f"{name} 1 1 1e9 -1e9 0 2 1 0 1 64\n1 {value} \n0 \n" for name, value in values.items())
    (folder / "procpar").write_text(text)
    data = fid.signal.conj().view(float).astype(">f4").tobytes()
    header = struct.pack(">6lhhl", blocks, 1, len(data) // 4, 4, len(data), len(data) + 28, 0, 0x49, 1)
    (folder / "fid").write_bytes(header + blocks * (bytes(28) + data))
    return folder


def write_jeol(path, fid):
    """With a filter of two stages, which delays by 19.65625 points."""
    values = {"X_FREQ": MHZ * 1e6, "X_SWEEP": WIDTH_HZ, "X_OFFSET": CARRIER_PPM, "SCANS": 32.0}
    values |= {"X_DOMAIN": "Proton", "experiment": "noesypr1d", "orders": "2 54 73", "factors": "8  2"}
    records = b"".join(
        struct.pack("<16x16si28s", value.encode(), 0, name.encode())
        if isinstance(value, str)
        else struct.pack("<16xd8xi28s", value, 2, name.encode())
        for name, value in values.items()
    )
    parameters = struct.pack("<4I", 64, 0, len(values) - 1, len(records)) + records
    header = bytearray(b"JEOL.NMR".ljust(1360, b"\0"))
    header[8], header[12], header[14], header[24], header[33] = 1, 1, 1, 3, 28
    numbers = {176: fid.signal.size, 240: fid.signal.size - 1, 1212: 1360, 1284: 1360 + len(parameters)}
    for offset, number in numbers.items():
        struct.pack_into(">I", header, offset, number)
    path.write_bytes(header + parameters + np.r_[fid.signal.real, -fid.signal.imag].astype("<f8").tobytes())
    return path


def write_nmrml(path, fid, *, vendor="Bruker", extra=""):
    stored = replace(fid, signal=fid.signal.conj()) if vendor == "Varian" else fid
    data = base64.b64encode(zlib.compress(stored.signal.astype("<c16").tobytes())).decode()
    path.write_text(f"""<?xml version="1.0" encoding="UTF-8"?>
<nmrML xmlns="http://nmrml.org/schema">
<instrumentConfiguration><cvParam name="{vendor} NMR instrument"/></instrumentConfiguration>
<acquisition1D><acquisitionParameterSet numberOfScans="32">
<pulseSequence><userParam name="Pulse Program" value="noesypr1d"/></pulseSequence>
<userParam name="NC" value="0"/><userParam name="NC_proc" value="0"/>
<groupDelay value="{fid.group_delay}"/>
<DirectDimensionParameterSet numberOfDataPoints="{2 * fid.signal.size}">
<acquisitionNucleus name="hydrogen atom"/>
<effectiveExcitationField value="{MHZ}"/>
<sweepWidth value="{WIDTH_HZ}"/>
<irradiationFrequency value="{MHZ * (1 + 1e-6 * CARRIER_PPM)}"/>
</DirectDimensionParameterSet></acquisitionParameterSet>
<fidData compressed="true" byteFormat="Complex128">{data}</fidData>
</acquisition1D>{extra}</nmrML>
""")
    return path


def write_jcamp(path, fid):
    def page(symbol, values):
        rows = np.rint(values * 1e6).astype(int).reshape(-1, 8)
        lines = "".join(f"{8 * k} {' '.join(map(str, row))}\n" for k, row in enumerate(rows))
        return f"##PAGE= {symbol}\n##DATA TABLE= (X++({symbol}..{symbol})), XYDATA\n{lines}"

    size = fid.signal.size
    path.write_text(f"""##TITLE= test
##JCAMP-DX= 5.01
##DATA TYPE= NMR FID
##.OBSERVE NUCLEUS= ^1H
##.PULSE SEQUENCE= noesypr1d
##.AVERAGES= 32
##$BF1= {MHZ}
##$SFO1= {MHZ * (1 + 1e-6 * CARRIER_PPM)}
##$GRPDLY= {fid.group_delay}
##NTUPLES= NMR FID
##SYMBOL= X, R, I
##VAR_DIM= {size}, {size}, {size}
##UNITS= SECONDS, ARBITRARY UNITS, ARBITRARY UNITS
##FACTOR= {1 / WIDTH_HZ}, 1e-6, 1e-6
##FIRST= 0, 0, 0
##LAST= {(size - 1) / WIDTH_HZ}, 0, 0
{page("R", fid.signal.real)}{page("I", fid.signal.imag)}##END NTUPLES= NMR FID
##END=
""")
    return path


def write_spinsolve(folder, fid, *, nucleus="1H"):
    folder.mkdir(parents=True, exist_ok=True)
    values = {"b1Freq": fid.mhz, "bandwidth": fid.width_hz / 1e3, "nrScans": 32, "rxGain": 40}
    values |= {"lowestFrequency": fid.carrier_ppm * fid.mhz - fid.width_hz / 2, "rxChannel": f'"{nucleus}"'}
    values |= {"experiment": '"noesypr1d"', "startTime": '"1970-01-02T00:00:01.500"'}
    (folder / "acqu.par").write_text("".join(f"{name:<26}= {value}\r\n" for name, value in values.items()))
    numbers = np.r_[np.arange(fid.signal.size) / fid.width_hz, fid.signal.conj().view(float)]
    header = b"SORPATAD1.1V" + struct.pack("<5i", 504, fid.signal.size, 1, 1, 1)
    (folder / "data.1d").write_bytes(header + numbers.astype("<f4").tobytes())
    return folder


# For each format: its writer, the name to write to, and the delay of its digital filter.
FORMATS = {
    "bruker": (write_bruker, "a/10", 67.98),
    "varian": (write_varian, "a.fid", 0.0),
    "jeol": (write_jeol, "a.jdf", 19.65625),
    "nmrml": (write_nmrml, "a.nmrML", 76.0),
    "spinsolve": (write_spinsolve, "a", 0.0),
    "jcamp": (write_jcamp, "a.jdx", 71.625),
}
