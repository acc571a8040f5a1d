/* Makes Clang take the branches that MSVC would. msvc.py has every kernel begin with this file.
 *
 * The C library is MinGW's, which needs the GNU macros, so its headers are read before those are undefined. */
#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <float.h>
#include <intrin.h>
#include <inttypes.h>
#include <io.h>
#include <limits.h>
#include <math.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <wchar.h>
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

void __cpuidex(int out[4], int leaf, int subleaf); /* which MinGW leaves to the compiler */
#define __INTRIN_H /* or Clang's own intrin.h would follow MinGW's */
#undef __GNUC__
#undef __clang__
#undef __MINGW32__
#undef __x86_64__
#undef __BYTE_ORDER__
#undef __forceinline
#undef __STDC_VERSION__ /* which MSVC defines only with /std */
#define _MSC_VER 1940
