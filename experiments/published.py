"""Figures from Straßhofer, Lentner, Liva and Graell i Amat, "Soft-Information Post-Processing for
Chase-Pyndiah Decoding Based on Generalized Mutual Information" (2023).

The BER curves are keyed by component code, decoder and p, and map Eb/N0 in dB to BER.
"""

from typing import Any

# fmt: off
CURVES = {
    ("64,51", "mcpd-gmi", 5): {1.7: 6.314e-2, 1.8: 3.37e-2, 1.9: 7.608e-3, 2.0: 1.666e-3,
                               2.1: 3.9e-4, 2.175: 1.441e-4, 2.2: 9.995e-5, 2.25: 2.727e-5},
    ("64,51", "pyndiah", 5): {1.7: 6.04e-2, 1.8: 3.865e-2, 1.9: 1.925e-2, 2.0: 7.718e-3,
                              2.1: 2.393e-3, 2.2: 4.51e-4, 2.25: 1.764e-4, 2.3: 5.907e-5,
                              2.35: 1.766e-5},
    ("128,113", "mcpd-gmi", 5): {2.6: 3.794e-2, 2.7: 2.884e-2, 2.75: 1.393e-2, 2.8: 2.858e-3,
                                 2.85: 3.924e-4, 2.9: 8.5e-5, 2.95: 1.104e-5},
    ("128,113", "pyndiah", 5): {2.6: 5.29e-2, 2.7: 3.452e-2, 2.8: 1.419e-2, 2.85: 6.415e-3,
                                2.9: 2.517e-3, 2.95: 6.221e-4, 3.0: 1.149e-4, 3.05: 1.653e-5},
    ("256,239", "mcpd-gmi", 5): {3.5: 1.997e-2, 3.6: 1.2665e-2, 3.65: 2.892e-3, 3.675: 5.326e-4,
                                 3.7: 6.297e-5, 3.7125: 1.513e-5, 3.725: 4.669e-6},
    ("256,239", "pyndiah", 5): {3.5: 3.227e-2, 3.6: 2.178e-2, 3.65: 1.454e-2, 3.7: 6.971e-3,
                                3.75: 1.27e-3, 3.8: 1.188e-4, 3.825: 1.006e-5},
    ("256,239", "mcpd-gmi", 4): {3.7: 1.41e-2, 3.75: 8.157e-3, 3.775: 2.393e-3, 3.8: 4.967e-4,
                                 3.825: 5.984e-5, 3.8375: 1.749e-5},
    ("256,239", "pyndiah", 4): {3.7: 2.298e-2, 3.75: 1.704e-2, 3.8: 9.023e-3, 3.85: 2.555e-3,
                                3.9: 3.864e-4, 3.95: 1.632e-5, 4.0: 0.0},
    ("256,239", "mcpd-gmi", 3): {3.85: 1.321e-2, 3.9: 9.062e-3, 3.925: 6.048e-3, 3.95: 2.1e-3,
                                 3.975: 5.558e-4, 4.0: 1.348e-4, 4.025: 2.402e-5, 4.0375: 8.472e-6},
    ("256,239", "pyndiah", 3): {3.85: 2.04e-2, 3.9: 1.583e-2, 3.95: 9.368e-3, 4.0: 3.108e-3,
                                4.05: 6.274e-4, 4.1: 7.452e-5, 4.125: 5.45e-6},
}

# Table I: (256,239), p = 5, 3.7 dB.
GAMMA = [0.16, 0.20, 0.21, 0.22, 0.24, 0.25, 0.27, 0.28, 0.30, 0.33,
         0.35, 0.37, 0.39, 0.42, 0.43, 0.43, 0.43, 0.42, 0.41, 0.39]
DELTA = [0.15, 0.10, 0.21, 0.20, 0.28, 0.30, 0.37, 0.42, 0.51, 0.60,
         0.73, 0.90, 1.10, 1.34, 1.62, 1.91, 2.18, 2.46, 2.67, 2.91]
# fmt: on

# Thresholds in dB: the vertical lines of Fig. 2, then Table II, then the remark on max-log.
THRESHOLDS: list[tuple[str, str, dict[str, Any], float]] = [
    ("256,239", "ecpd-gmi", {"p": 5}, 3.6475),
    ("256,239", "ecpd-gmi", {"p": 4}, 3.79),
    ("256,239", "ecpd-gmi", {"p": 3}, 3.9875),
    ("32,26", "bp", {}, 1.47),
    ("32,26", "max-log", {}, 1.54),
    ("32,26", "ecpd-gmi", {"p": 8}, 1.54),
    ("32,26", "ecpd-gmi", {"p": 7}, 1.55),
    ("32,26", "ecpd-gmi", {"p": 6}, 1.58),
    ("32,26", "ecpd-gmi", {"p": 5}, 1.66),
    ("32,26", "ecpd-gmi", {"p": 4}, 1.72),
    ("32,26", "ecpd-gmi", {"p": 3}, 1.87),
    ("32,26", "ecpd-gmi", {"p": 2}, 2.14),
    ("32,26", "max-log", {"post": "none"}, 2.04),
]

# The AFF3CT team's reference curves (github.com/aff3ct/error_rate_references), down to BER 1e-6:
# p = 5 and 8 iterations. Each code has the options used, and (BER, bad frames) by Eb/N0 in dB.
# fmt: off
AFF3CT: dict[str, tuple[dict[str, Any], dict[float, tuple[float, int]]]] = {
    "32,21": ({"alpha": [0.2, 0.2, 0.3, 0.3, 0.5]},
              {0.0: (2.07e-1, 189), 0.25: (1.91e-1, 181), 0.5: (1.71e-1, 179), 0.75: (1.33e-1, 142),
               1.0: (8.93e-2, 156), 1.25: (3.77e-2, 128), 1.5: (1.26e-2, 107), 1.75: (2.61e-3, 101),
               2.0: (2.37e-4, 100), 2.25: (1.60e-5, 58)}),
    "32,26": ({}, {0.0: (1.37e-1, 147), 0.25: (1.26e-1, 147), 0.5: (1.14e-1, 147),
                   0.75: (1.03e-1, 147), 1.0: (7.87e-2, 146), 1.25: (5.66e-2, 136),
                   1.5: (2.97e-2, 120), 1.75: (1.09e-2, 107),
                   2.0: (2.75e-3, 104), 2.25: (6.21e-4, 100), 2.5: (7.39e-5, 100),
                   2.75: (9.75e-6, 100), 3.0: (2.63e-6, 100)}),
    "64,57": ({}, {2.0: (5.29e-2, 147), 2.25: (3.51e-2, 145), 2.5: (1.20e-2, 118),
                   2.75: (1.20e-3, 102), 3.0: (1.19e-5, 100)}),
    "128,113": ({"alpha": [0.5, 0.5, 1, 1, 1, 1, 1.2], "cp_coef": [0, 0.25, 0, 0, 3]},
                {2.8: (1.10e-2, 130), 2.9: (1.83e-3, 104), 3.0: (1.21e-4, 100),
                 3.1: (1.97e-6, 100)}),
}
# fmt: on

# The BER of the (256,239) staircase code under iBDD, with a window of 8 blocks and 7 sweeps, by
# 256 times the crossover probability. Read from the plot on Häger and Pfister's poster,
# "Miscorrection-free Decoding of Staircase Codes" (ECOC 2017).
STAIRCASE = {2.5: 2.6e-7, 2.7: 1.6e-4, 2.9: 3.6e-3, 3.2: 8.2e-3}

# Häger and Pfister's simulated points on the BSC, as BER by crossover probability. The product code
# is from Häger's slides (TU Eindhoven, May 2018), and the staircase code from that poster.
# fmt: off
HAEGER_PFISTER = {
    ("256,239:195,178", "ibdd"): {0.013333: 6.51e-4, 0.011795: 1.49e-5, 0.010769: 3.60e-7,
                                  0.009744: 6.01e-9, 0.009231: 1.42e-9},
    ("256,239:195,178", "ideal"): {0.013333: 4.00e-5, 0.011795: 1.79e-7, 0.010769: 2.94e-9},
    ("256,239:195,178", "anchor"): {0.014872: 1.70e-3, 0.013333: 7.58e-5, 0.011795: 2.82e-7,
                                    0.010769: 2.94e-9},
    ("256,239:195,178", "ibdd:8+flip"): {0.01: 5.67e-9},
    ("staircase:256,239", "ibdd"): {0.010547: 1.59e-4, 0.009766: 2.62e-7, 0.008984: 3.08e-9},
    ("staircase:256,239", "ideal"): {0.012891: 7.69e-4, 0.012109: 3.03e-6, 0.011328: 2.46e-9},
    ("staircase:256,239", "anchor"): {0.012109: 3.87e-4, 0.011328: 5.64e-7},
}
# (256,239)² on BPSK, as BER by Eb/N0, from the figures of Zhao et al. (2023), in their repository
# Parameters-of-TB-BMP. They state only TB-BMP's iterations: 10, and then 2 of iBDD.
ZHAO = {
    "ibdd": {4.845: 1.39e-3, 4.949: 1.02e-4, 5.035: 4.90e-6, 5.066: 1.22e-6, 5.093: 3.24e-7},
    "anchor": {4.7: 1.51e-3, 4.798: 7.55e-5, 4.874: 1.94e-6, 4.901: 3.97e-7},
    "ideal": {4.597: 1.48e-3, 4.689: 9.42e-5, 4.766: 3.41e-6, 4.79: 8.01e-7},
    "ibdd-sr": {4.628: 1.23e-3, 4.72: 8.69e-5, 4.799: 1.27e-6, 4.82: 1.57e-7},
    "ibdd-cr": {4.554: 1.64e-3, 4.64: 1.25e-4, 4.741: 1.08e-6, 4.759: 3.11e-7},
    "tb-bmp": {4.37: 1.19e-3, 4.43: 1.49e-4, 4.52: 1.29e-6, 4.55: 1.67e-7},
}
# fmt: on

# Häger and Pfister's simulated points in the error floor, from the sources of `HAEGER_PFISTER`.
HAEGER_PFISTER_FLOORS = {
    ("256,239:195,178", "ibdd"): {0.0077: 1.5e-10, 0.009231: 1.42e-9},
    ("256,239:195,178", "ideal"): {0.009744: 3.47e-10, 0.010769: 2.94e-9},
    ("256,239:195,178", "anchor"): {0.009744: 3.20e-10},
    ("staircase:256,239", "ibdd"): {0.008203: 8.10e-10},
    ("staircase:256,239", "anchor"): {0.009375: 2.69e-10},
    ("staircase:256,239", "ideal"): {0.009375: 2.46e-10},
}

# The FER of SOGRAND on (64,57)² by Eb/N0, from Yuan, Médard, Galligan and Duffy, arXiv:2310.10737.
SOGRAND = {
    2.0: 1.0,
    2.25: 0.94563,
    2.5: 0.31531,
    2.75: 0.016148,
    3.0: 2.876e-4,
    3.25: 2.2434e-5,
    3.5: 3.5442e-6,
    3.75: 6.3561e-7,
}
