/* Elementary functions made of +, -, * and / alone. They need no libm, give the same bits on every
   platform, and have no branch, so that a loop over them becomes vector instructions. */
#ifndef SOCFMU_ARITHMETIC_H
#define SOCFMU_ARITHMETIC_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined __FAST_MATH__
#error "Compile without -ffast-math: it removes the rounding steps and the checks for NaN."
#endif

#if defined __clang__ && __FINITE_MATH_ONLY__
#error "Compile without -ffinite-math-only: with it, Clang removes even a check of the bits for NaN."
#endif

/* EXACT_SUMS says that each sum is rounded to its type, in the order written. That is not so on an x87
   unit, or with flags such as -funsafe-math-optimizations. */
#if defined __clang__
#pragma STDC FP_CONTRACT OFF
#if __clang_major__ >= 11
#pragma clang fp reassociate(off)
#if FLT_EVAL_METHOD == 0
#define EXACT_SUMS
#endif
#endif
#elif defined __GCC_IEC_559
#if FLT_EVAL_METHOD == 0 && __GCC_IEC_559 > 0
#define EXACT_SUMS
#endif
#elif defined _MSC_VER
#pragma float_control(precise, on)
#endif

/* A build for size is for a controller. There a STAGE stays a function, so that stages share their stack. */
#if defined __GNUC__ && defined __OPTIMIZE_SIZE__
#define INLINE static __attribute__((unused))
#define STAGE static __attribute__((noinline, unused))
#define NOT_INLINED STAGE
#elif defined __GNUC__
#define INLINE static inline __attribute__((always_inline, unused))
#define STAGE INLINE
#define NOT_INLINED static __attribute__((noinline, unused))
#else
#include <math.h>
#define INLINE static inline
#define STAGE INLINE
#ifdef _MSC_VER
#define NOT_INLINED static __declspec(noinline)
#else
#define NOT_INLINED static
#endif
#endif

#ifdef __GNUC__
#define MAY_BE_UNUSED __attribute__((unused))
#else
#define MAY_BE_UNUSED
#endif

/* For code that seldom runs. One small copy of it also keeps the export quick. */
#ifdef __clang__
#define RARE static __attribute__((noinline, minsize, unused))
#else
#define RARE NOT_INLINED
#endif

/* Hints for desktop processors. ALIGNED keeps a vector load within one cache line. INTERLEAVED goes
   before a loop of long, independent chains of arithmetic, to run several of them at once.
   ONE_VECTOR makes a loop of eight turns one vector operation, and UNROLLED writes a loop out. */
#if defined __clang__ && (defined __x86_64__ || defined __aarch64__) && defined __OPTIMIZE__
#define DESKTOP 1
#define ALIGNED __attribute__((aligned(64)))
#define INTERLEAVED _Pragma("clang loop interleave_count(4)")
#define ONE_VECTOR _Pragma("clang loop vectorize_width(8) unroll(disable)")
#define UNROLLED _Pragma("unroll")
#pragma clang diagnostic ignored "-Wpass-failed"
#else
#define DESKTOP 0
#define ALIGNED
#define INTERLEAVED
#define ONE_VECTOR
#define UNROLLED
#endif

/* For the few turns of a loop within a controller's longest step, which is written out even in a build for size. */
#if defined __clang__ && defined __OPTIMIZE_SIZE__
#define SHORT_LOOP _Pragma("unroll")
#elif defined __GNUC__ && defined __OPTIMIZE_SIZE__ && __GNUC__ >= 8
#define SHORT_LOOP _Pragma("GCC unroll 16")
#else
#define SHORT_LOOP
#endif

#ifdef SINGLE_PRECISION
typedef float real;
typedef uint32_t real_bits;
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127u
#define EXP_LIMIT 70.0f
#define ROUNDER 12582912.0f /* 1.5 * 2^23: adding it leaves no fraction */
#else
typedef double real;
typedef uint64_t real_bits;
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023u
#define EXP_LIMIT 690.0
#define ROUNDER 6755399441055744.0 /* 1.5 * 2^52 */
#endif

typedef union {
    real value;
    real_bits bits;
} real_or_bits;

/* A literal in the working precision. */
#define REAL(x) ((real)(x))

INLINE real minimum(real a, real b) { return a < b ? a : b; }
INLINE real maximum(real a, real b) { return a > b ? a : b; }
INLINE real clamp(real x, real low, real high) { return minimum(maximum(x, low), high); }
INLINE real absolute(real x) { return maximum(x, -x); }

/* From the bits of the exponent, so that it raises no exception and holds under -ffinite-math-only. */
INLINE bool is_finite(real x)
{
    const real_bits exponent = (2u * (real_bits)EXPONENT_BIAS + 1u) << MANTISSA_BITS;
    const real_or_bits number = {x};
    return (number.bits & exponent) != exponent;
}

/* Whether x is from low to high, or is the value that means unknown. */
INLINE bool in_range(real x, real low, real high, real unknown)
{
    return is_finite(x) && (((x >= low) && (x <= high)) || (x == unknown));
}

/* x as it is once stored. The compiler can neither keep more digits of it, nor regroup a sum across it. */
INLINE real stored(real x)
{
#ifdef EXACT_SUMS
    return x;
#else
    volatile real kept = x;
    return kept;
#endif
}

INLINE real not_a_number(void)
{
    const real_or_bits all_ones = {.bits = (real_bits)-1};
    return all_ones.value;
}

INLINE real square_root(real x)
{
#if defined __GNUC__ && defined SINGLE_PRECISION
    return __builtin_sqrtf(x);
#elif defined __GNUC__
    return __builtin_sqrt(x);
#else
    return (real)sqrt(x);
#endif
}

/* The nearest whole number. */
INLINE real nearest(real x) { return stored(stored(x + ROUNDER) - ROUNDER); }

INLINE real round_down(real x)
{
    const real whole = nearest(x);
    return whole > x ? whole - 1 : whole;
}

typedef struct {
    real above, below;
} fraction;

/* x = k ln 2 + rest, with |rest| <= ln(2)/2. k is kept in the place of a number's exponent. */
typedef struct {
    real rest;
    real_bits k;
} reduced;

INLINE reduced reduce_argument(real x)
{
    real_or_bits shifted;
    reduced result;
    real k;

    x = clamp(x, -EXP_LIMIT, EXP_LIMIT);
    shifted.value = stored(x * REAL(1.4426950408889634) + ROUNDER);
    k = stored(shifted.value - ROUNDER);
    result.rest = (x - k * REAL(0.693145751953125)) - k * REAL(1.4286068203094173e-6); /* ln 2, in two parts */
    result.k = shifted.bits << MANTISSA_BITS;
    return result;
}

/* e^x = 2^k e^rest, with the [5/5] Pade approximant of e^rest, which is good to 1e-15. It is left as a
   fraction so that the sigmoid needs only one division. */
INLINE fraction exponential_fraction(reduced x)
{
    const real r = x.rest, r2 = r * r;
    const real even = REAL(30240) + r2 * (REAL(3360) + r2 * REAL(30));
    const real odd = r * (REAL(15120) + r2 * (REAL(420) + r2));
    real_or_bits above = {even + odd};
    fraction result;

    above.bits += x.k;
    result.above = above.value;
    result.below = even - odd;
    return result;
}

INLINE real exponential(real x)
{
    const fraction e = exponential_fraction(reduce_argument(x));
    return e.above / e.below;
}

INLINE real sigmoid_of_reduced(reduced x)
{
    const fraction e = exponential_fraction(x);
    return e.above / (e.above + e.below);
}

INLINE real sigmoid(real x) { return sigmoid_of_reduced(reduce_argument(x)); }

INLINE real hyperbolic_tangent(real x)
{
    const fraction e = exponential_fraction(reduce_argument(x + x));
    return (e.above - e.below) / (e.above + e.below);
}

/* sin x = (-1)^k sin r with r = x - k pi, by the Taylor series up to r^21. */
INLINE real sine(real x)
{
    const real k = nearest(x * REAL(0.3183098861837907));
    const real r = ((x - k * REAL(3.140625)) - k * REAL(9.67502593994140625e-4)) - k * REAL(1.509957990978376432e-7);
    const real half = k * REAL(0.5), r2 = r * r;
    real sum = REAL(1 / 51090942171709440000.0);
    sum = sum * r2 - REAL(1 / 121645100408832000.0);
    sum = sum * r2 + REAL(1 / 355687428096000.0);
    sum = sum * r2 - REAL(1 / 1307674368000.0);
    sum = sum * r2 + REAL(1 / 6227020800.0);
    sum = sum * r2 - REAL(1 / 39916800.0);
    sum = sum * r2 + REAL(1 / 362880.0);
    sum = sum * r2 - REAL(1 / 5040.0);
    sum = sum * r2 + REAL(1 / 120.0);
    sum = sum * r2 - REAL(1 / 6.0);
    return (1 - 4 * absolute(half - nearest(half))) * (r + r * r2 * sum);
}

#endif
