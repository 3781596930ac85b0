"""A HIRS/2 level 1b file made field by field from one of HIRS/4, with nothing from calnoise."""

import struct

import numpy as np
from support.hirs_by_hand import WORD_ORDER

SPACE, COLD, WARM = 1, 2, 3


def converted(hirs_4, spacecraft, year, *, length=4256, scale=None):
    """Return the file, with a cold-target line between the views.

    The warm line and the Earth lines come one period later, and a cycle's last Earth line goes.
    ``scale`` multiplies each channel's calibration.
    """
    lines, since_space = [], 0
    for start in range(4608, len(hirs_4), 4608):
        old = bytes(hirs_4[start : start + 4608])
        view = struct.unpack_from(">H", old, 18)[0]
        since_space = 0 if view == SPACE else since_space + 1
        if view == WARM:
            lines.append(_line(old, COLD, 0, year, length, scale))
        if since_space < 39:
            lines.append(_line(old, view, int(view != SPACE), year, length, scale))
    header = bytearray(length)
    header[:2] = spacecraft, 5 << 4
    header[2:8], header[10:16] = lines[0][2:8], lines[-1][2:8]
    struct.pack_into(">H", header, 8, len(lines))
    return header + b"".join(lines)


def _line(old, view, delay, year, length, scale):
    line = bytearray(length)
    number, _, day, _, ms = struct.unpack_from(">HHHhI", old)
    opening = number + delay, year % 100 << 9 | day, ms + 6400 * delay, view << 24
    struct.pack_into(">HHII", line, 0, *opening)

    terms = np.frombuffer(old, ">i4", 60, 156).reshape(20, 3) / [1e12, 1e9, 1e6]
    if scale is not None:
        terms *= scale[np.array(WORD_ORDER) - 1, None]
    # The constant term of a weak channel can be too large for its word.
    stored = np.rint(terms * 2.0 ** np.array([44, 30, 22]))
    stored[(np.abs(stored) >= 2**31).any(1)] = 0
    line[256:496] = stored.astype(">i4").tobytes()
    line[496:736] = struct.pack(">3i", 0, 1 << 30, 0) * 20
    line[740:964] = np.rint(np.frombuffer(old, ">i4", 112, 1000) * 0.0128).astype(">i2").tobytes()

    elements = np.frombuffer(old, ">i2", 64 * 24, 1456).reshape(64, 24)[:, :22].copy()
    elements[:56, 2:] -= 4096
    if view == COLD:
        elements[:56, 2:] += 300
    line[964:3780] = elements.tobytes()
    return line
