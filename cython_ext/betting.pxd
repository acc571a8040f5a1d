# How much a search for the k nearest spends on probes, in the hope that they bring its bound down.
#
# Whether that pays depends on the queries: near copies are found at once, and the neighbours of an embedding
# never are. So a batch learns it. Each level of spending has an account of what the queries that went beyond
# it have gained and lost, and a query goes only as far as the accounts can pay. All amounts are in scans.

from libc.math cimport ldexp


cdef enum:
    LEVELS = 5  # from 1/64 to 1/4 of a scan. Each allows spending twice as much.


cdef struct Accounts:
    double balances[LEVELS]


cdef inline double level(int number) noexcept nogil:
    return ldexp(1, number - LEVELS - 1)


cdef inline void open_accounts(Accounts* accounts, size_t k) noexcept nogil:
    """A lone query for the nearest item may spend an eighth of a scan. To have k near copies is rarer."""
    cdef int number
    for number in range(LEVELS):
        accounts.balances[number] = 0.1 / k


cdef inline double allowed_bet(const Accounts* accounts) noexcept nogil:
    cdef int number = 0
    while number < LEVELS and accounts.balances[number] >= level(number):
        number += 1
    return level(number)


cdef inline void settle(Accounts* accounts, double bet, double spent, bint won) noexcept nogil:
    """`spent` includes the probes that followed the bet. A small income lets closed levels be tried again."""
    cdef int number
    for number in range(LEVELS):
        if bet > level(number):
            accounts.balances[number] += won - (spent - level(number))
        accounts.balances[number] = min(accounts.balances[number] + 0.004, 8.0)
