"""Kim (2014), chapters 2 and 3."""

from papers.cells import cells, design, limit_for, moved

BURN_IN = 50


def zero_and_steady(case, chart, limit, shifts, zero_state, steady_state):
    for state, burn_in, theirs in ("zero", 0, zero_state), ("steady", BURN_IN, steady_state):
        row = cells(shifts, theirs, lambda d: chart.run_length(limit, moved(d, chart.reference.variables), burn_in))
        yield f"{case}, {state} state", row


def table_2_1():
    """Kim, Table 2.1: ACUSUM's ARL at their limits, by shift"""
    for weight, limit, *theirs in (
        (0.0, 0.927, "500.39 34.08 10.91 4.30 2.17", "493.19 31.81 9.88 3.88 2.02"),
        (0.25, 1.000, "501.45 39.51 11.00 3.64 1.72", "496.79 37.88 10.40 3.48 1.67"),
        (0.5, 1.025, "500.43 63.53 13.33 3.46 1.32", "499.90 62.73 13.00 3.37 1.31"),
        (0.75, 1.058, "501.68 126.88 21.58 3.81 1.22", "500.46 126.58 21.42 3.76 1.22"),
        (1.0, 1.040, "499.83 179.68 37.69 4.62 1.21", "499.35 179.64 37.63 4.61 1.20"),
    ):
        chart = design("acusum", 1, start_weight=weight)
        yield from zero_and_steady(f"w {weight}", chart, limit, (0, 0.5, 1, 2, 4), *theirs)


def table_2_2():
    """Kim, Table 2.2: ACUSUM-ACR's ARL for shifts from 0.1 to 4, at their limits, by shift"""
    for score_limit, limit, theirs in (
        (6.04, 1.12, "500.90 45.51 11.75 3.59 1.40"),
        (6.45, 1.06, "499.51 46.49 12.01 3.55 1.41"),
        (8.2, 1.03, "500.30 49.24 12.46 3.49 1.38"),
    ):
        chart = design("acusum_acr", 1, min_shift=0.1, score_ratio=score_limit / limit)
        yield f"l {score_limit}, h {limit}", cells((0, 0.5, 1, 2, 4), theirs, lambda d: chart.run_length(limit, [d]))


def table_2_3():
    """Kim, Table 2.3: the limit h for an ARL of 500, at their l / h"""
    for low, high, ratio, theirs in (
        (0.5, 2, 6.92 / 1.09, "1.09 0.996"),
        (0.5, 4, 5.78 / 1.12, "1.12 1.025"),
        (0.5, 6, 5.25 / 1.20, "1.20 1.060"),
        (0.25, 2, 8.34 / 1.10, "1.10 1.130"),
        (0.25, 4, 5.94 / 1.13, "1.13 1.017"),
        (0.25, 6, 5.32 / 1.19, "1.19 1.060"),
    ):
        charts = {
            "ACUSUM-ACR": design("acusum_acr", 1, min_shift=low, max_shift=high, score_ratio=ratio),
            "ACUSUM": design("acusum", 1, min_shift=low, max_shift=high),
        }
        yield f"shifts {low} to {high}", cells(charts, theirs, lambda name: charts[name].limit(500))


def table_2_4():
    """Kim, Table 2.4: ACUSUM-ACR's ARL at our limits for 500, by shift"""
    for high, ratio, *theirs in (
        (6, 5.25 / 1.20, "118.91 20.79 6.99 3.69", "118.55 20.63 6.91 3.64"),
        (4, 5.78 / 1.12, "54.88 12.21 5.67 3.50", "53.81 11.84 5.47 3.39"),
        (2, 6.92 / 1.09, "33.89 11.28 6.04 3.98", "31.72 10.44 5.62 3.72"),
    ):
        chart = design("acusum_acr", 1, max_shift=high, score_ratio=ratio)
        yield from zero_and_steady(f"shifts 0.5 to {high}", chart, chart.limit(500), (0.5, 1, 1.5, 2), *theirs)


def table_3_1():
    """Kim, Table 3.1: MASC's ARL at their limits, by shift"""
    for tuned, p, limit, theirs in (
        (0.5, 2, 6.3, "199.52 28.27 10.49 5.90"),
        (0.5, 5, 5.52, "199.70 36.45 13.37 7.58"),
        (0.5, 10, 4.81, "200.67 44.44 16.41 9.43"),
        (1.0, 2, 7.39, "200.67 34.46 9.76 4.28"),
        (1.0, 5, 6.67, "201.01 45.84 12.46 5.39"),
        (1.0, 10, 6.03, "200.4 55.66 15.23 6.64"),
        (1.5, 2, 8.05, "200.30 44.47 10.82 3.63"),
        (1.5, 5, 7.39, "199.61 59.29 13.87 4.49"),
        (1.5, 10, 6.81, "201.02 70.92 17.08 5.51"),
    ):
        chart = design("masc", p, shift=tuned)
        yield f"λ₁ {tuned}, p {p}", cells((0, 0.5, 1, 2), theirs, lambda d: chart.run_length(limit, moved(d, p)))


def table_3_2():
    """Kim, Table 3.2: MASC's limit, and its ARL at a shift of 1, by in-control ARL"""
    for p, their_limits, their_arls in (
        (2, "7.39 9.15 10.53", "9.76 11.75 13.29"),
        (5, "6.67 8.42 9.82", "12.46 14.84 16.74"),
        (10, "6.03 7.84 9.19", "15.23 18.34 20.49"),
        (20, "5.37 7.15 8.53", "18.90 22.90 25.62"),
    ):
        chart = design("masc", p)
        limits = {arl0: chart.limit(arl0) for arl0 in (200, 500, 1000)}
        yield f"p {p}, limit", cells(limits, their_limits, limits.get)
        yield f"p {p}, ARL", cells(limits, their_arls, lambda arl0: chart.run_length(limits[arl0], moved(1, p)))


def table_3_4():
    """Kim, Table 3.4: AMASC's ARL at their limits, by shift"""
    for high, p, limit, *theirs in (
        (3, 2, 8.25, "199.01 34.32 9.86 3.40 1.69", "196.01 34.31 10.10 3.77 1.93"),
        (3, 10, 6.76, "200.25 64.22 16.08 5.08 2.23", "195.26 64.02 16.91 5.76 2.64"),
        (4, 5, 7.93, "200.87 52.20 13.19 4.11 1.89", "198.06 52.06 13.64 4.62 2.20"),
        (5, 20, 6.86, "199.92 87.57 22.56 6.13 2.39", "196.15 86.87 23.15 6.92 2.88"),
    ):
        chart = design("amasc", p, max_shift=high)
        yield from zero_and_steady(f"shifts 0.5 to {high}, p {p}", chart, limit, (0, 0.5, 1, 2, 4), *theirs)


def table_3_5():
    """Kim, Table 3.5: ARL at their limits, by shift"""
    for name, p, limit, *theirs in (
        ("masc", 10, 6.03, "199.90 55.66 15.23 6.64 5.08", "193.88 54.26 15.28 6.47 4.58"),
        ("masc", 50, None, "199.37 81.01 25.66 12.00 9.15", "186.59 76.75 25.17 11.23 7.86"),
        ("mcusum", 2, 5.5, "203.52 29.97 9.87 4.14 2.70", "197.22 28.62 9.41 3.98 2.62"),
        ("mcusum", 10, 14.9, "199.33 42.71 18.59 8.80 5.87", "176.05 36.09 15.59 7.34 4.92"),
        ("mcusum", 20, 24.7, "198.62 56.06 27.17 13.49 9.04", "160.56 43.61 20.79 10.23 6.83"),
        ("mcusum", 50, 49.95, "199.05 86.11 47.56 24.95 16.99", "149.17 63.80 34.88 18.19 12.38"),
        ("mc1", 2, 4.77, "197.74 31.39 9.31 3.70 2.41", "193.99 31.34 9.78 4.08 2.72"),
        ("mc1", 10, 9.55, "199.59 43.52 12.53 5.67 3.84", "202.77 51.72 17.90 7.97 5.28"),
        ("mc1", 20, 14.58, "200.89 47.71 15.26 7.64 5.26", "212.36 74.68 29.26 12.76 8.31"),
        ("mc1", 50, 28.72, "199.64 48.04 23.28 13.00 9.18", "225.76 120.38 29.37 13.28 8.93"),
    ):
        chart = design(name, p)
        yield from zero_and_steady(f"{name}, p {p}", chart, limit or limit_for(chart), (0, 0.5, 1, 2, 3), *theirs)


TABLES = table_2_1, table_2_2, table_2_3, table_2_4, table_3_1, table_3_2, table_3_4, table_3_5
