"""Pairs the local features of two pictures, and lets the pairs vote on how one lies in the other.

A point is (x, y, level, angle), as in keypoints.pyx.
"""

import numpy as np

from libc.math cimport cos, exp2, fabs, sin
from libc.stdint cimport uint64_t
from libc.string cimport memset

from cpu cimport detect_cpu, popcount

cdef enum:
    MAX_STORED = 256
    NEAREST = 2  # query features that are paired with a stored one, since patterns repeat
    MAX_VOTERS = 48  # pairs whose own transform is put to the vote
    REFITS = 4

detect_cpu()


cdef struct Pair:
    int stored
    int query
    float x, y  # in the stored picture
    float u, v  # in the query
    float cosine, sine  # of the turn from one to the other, times the change of scale
    bint agrees


cdef struct Affine:
    double a, b, c  # u = a x + b y + c
    double d, e, f  # v = d x + e y + f


cdef inline Affine similarity_of(const Pair *pair) noexcept nogil:
    return Affine(
        pair.cosine, -pair.sine, pair.u - pair.cosine * pair.x + pair.sine * pair.y,
        pair.sine, pair.cosine, pair.v - pair.sine * pair.x - pair.cosine * pair.y,
    )


cdef int vote(Pair *pairs, int count, Affine fit, double x, double y, double slack) noexcept nogil:
    """Mark the pairs that agree with a transform, and count them, each feature once.

    The transform holds within 3 stored pixels at (x, y), and strays by `slack` pixels a pixel from there.
    """
    cdef double cosine = (fit.a + fit.e) / 2, sine = (fit.d - fit.b) / 2, area = cosine * cosine + sine * sine
    cdef double du, dv, reach
    cdef int i, votes = 0, last = -1
    cdef uint64_t seen[16]  # query features, by their number modulo 1,024
    cdef Pair *pair
    memset(seen, 0, sizeof(seen))
    for i in range(count):
        pair = &pairs[i]
        du, dv = pair.cosine - cosine, pair.sine - sine
        pair.agrees = du * du + dv * dv < 0.2 * area  # about 25 degrees, or a factor of 1.5
        if pair.agrees:
            du = fit.a * pair.x + fit.b * pair.y + fit.c - pair.u
            dv = fit.d * pair.x + fit.e * pair.y + fit.f - pair.v
            reach = 3 + slack * (fabs(pair.x - x) + fabs(pair.y - y))
            pair.agrees = du * du + dv * dv < area * reach * reach
        if pair.agrees and pair.stored != last and not seen[pair.query >> 6 & 15] >> (pair.query & 63) & 1:
            seen[pair.query >> 6 & 15] |= <uint64_t>1 << (pair.query & 63)
            votes, last = votes + 1, pair.stored
    return votes


cdef void refit(const Pair *pairs, int count, Affine *fit, double *x, double *y) noexcept nogil:
    """Least squares over the pairs that agree, and their centre.

    Each pair's own turn and scale count like points 6 pixels from it, so that pairs in a line suffice.
    """
    cdef double n = 0, u = 0, v = 0, xx = 0, xy = 0, yy = 0, ux = 0, uy = 0, vx = 0, vy = 0, arm = 36
    cdef double sum_x = 0, sum_y = 0, dx, dy, determinant
    cdef const Pair *pair
    cdef int i
    for i in range(count):
        pair = &pairs[i]
        if pair.agrees:
            n, sum_x, sum_y, u, v = n + 1, sum_x + pair.x, sum_y + pair.y, u + pair.u, v + pair.v
    if not n:
        return
    x[0], y[0], u, v = sum_x / n, sum_y / n, u / n, v / n
    for i in range(count):
        pair = &pairs[i]
        if pair.agrees:
            dx, dy = pair.x - x[0], pair.y - y[0]
            xx, xy, yy = xx + dx * dx + arm, xy + dx * dy, yy + dy * dy + arm
            ux, uy = ux + (pair.u - u) * dx + arm * pair.cosine, uy + (pair.u - u) * dy - arm * pair.sine
            vx, vy = vx + (pair.v - v) * dx + arm * pair.sine, vy + (pair.v - v) * dy + arm * pair.cosine
    determinant = xx * yy - xy * xy
    fit.a, fit.b = (ux * yy - uy * xy) / determinant, (uy * xx - ux * xy) / determinant
    fit.d, fit.e = (vx * yy - vy * xy) / determinant, (vy * xx - vx * xy) / determinant
    fit.c, fit.f = u - fit.a * x[0] - fit.b * y[0], v - fit.d * x[0] - fit.e * y[0]


cdef int elect(Pair *pairs, int count, Affine *fit) noexcept nogil:
    """The pair whose own transform has most votes wins, and is refined under ever less slack."""
    cdef int i, voter, _refit, votes = 0, most = 0, best = 0, stride = 1 + count // MAX_VOTERS
    cdef double x, y, slack = 0.2
    for voter in range(count // stride):
        i = voter * stride
        votes = vote(pairs, count, similarity_of(&pairs[i]), pairs[i].x, pairs[i].y, slack)
        if votes > most:
            most, best = votes, i
    fit[0], x, y = similarity_of(&pairs[best]), pairs[best].x, pairs[best].y
    for _refit in range(REFITS):
        votes = vote(pairs, count, fit[0], x, y, slack)
        refit(pairs, count, fit, &x, &y)
        slack /= 2
    return votes


cdef int pair_up(
    const uint64_t[::1] codes, const uint64_t[::1] strong, const float[:, ::1] points,
    const uint64_t[::1] stored_codes, const float[:, ::1] stored_points, int limit, Pair *pairs,
) noexcept nogil:
    cdef int distances[NEAREST]
    cdef int nearest[NEAREST]
    cdef Py_ssize_t stored, query
    cdef int distance, i, count = 0
    cdef uint64_t code, difference
    cdef const uint64_t *query_codes = &codes[0]
    cdef double scale, turn
    for stored in range(stored_codes.shape[0]):
        distances[0] = distances[1] = limit + 1
        nearest[0], code = 0, stored_codes[stored]
        for query in range(codes.shape[0]):
            difference = query_codes[query] ^ code
            distance = popcount(difference)
            if distance > limit:
                continue
            distance += 2 * popcount(difference & strong[query])
            if distance < distances[0]:
                distances[1], nearest[1], distances[0], nearest[0] = distances[0], nearest[0], distance, query
            elif distance < distances[1]:
                distances[1], nearest[1] = distance, query
        for i in range(NEAREST):
            if distances[i] <= limit:
                query = nearest[i]
                scale = exp2((points[query, 2] - stored_points[stored, 2]) / 3)
                turn = 6.283185 * (points[query, 3] - stored_points[stored, 3])
                pairs[count] = Pair(
                    stored, query, stored_points[stored, 0], stored_points[stored, 1],
                    points[query, 0], points[query, 1], scale * cos(turn), scale * sin(turn), False,
                )
                count += 1
    return count


def fit_affine(
    const uint64_t[::1] codes, const uint64_t[::1] strong, const float[:, ::1] points,
    const uint64_t[::1] stored_codes, const float[:, ::1] stored_points, int limit,
):
    """How many features agree on a transform from the stored points to the query's, and its 3 x 3 matrix.

    Features are paired if their codes differ by at most `limit`, where a bit that is set in `strong` counts
    three times.
    """
    if not codes.shape[0] == strong.shape[0] == points.shape[0] or points.shape[1] != 4:
        raise ValueError("expected a code, a mask and a point for each feature of the query")
    if not stored_codes.shape[0] == stored_points.shape[0] <= MAX_STORED or stored_points.shape[1] != 4:
        raise ValueError("expected a code and a point for each stored feature")
    cdef Pair pairs[NEAREST * MAX_STORED]
    cdef Affine fit = Affine(1, 0, 0, 0, 1, 0)
    cdef int count = 0, votes = 0
    with nogil:
        if codes.shape[0]:
            count = pair_up(codes, strong, points, stored_codes, stored_points, min(limit, 255), pairs)
        if count:
            votes = elect(pairs, count, &fit)
    return votes, np.array([[fit.a, fit.b, fit.c], [fit.d, fit.e, fit.f], [0, 0, 1]])
