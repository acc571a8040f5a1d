# The normal equations of a small least-squares problem.


cdef inline void solve(double* system, int terms, double* solution) noexcept nogil:
    """Gaussian elimination without pivoting, so the caller adds a ridge to the diagonal.

    Each of the `terms` rows ends with its right-hand side. Only the upper triangle is read.
    """
    cdef int i, j, k, width = terms + 1
    cdef const double* row
    cdef double factor
    for i in range(terms):
        row = system + i * width
        for j in range(i + 1, terms):
            factor = row[j] / row[i]
            for k in range(j, width):
                system[j * width + k] -= factor * row[k]
    for i in range(terms - 1, -1, -1):
        row = system + i * width
        solution[i] = row[terms]
        for j in range(i + 1, terms):
            solution[i] -= row[j] * solution[j]
        solution[i] /= row[i]
