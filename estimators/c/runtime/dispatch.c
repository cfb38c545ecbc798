/* The step, compiled again for wider vectors and chosen by what the processor has. All forms do the
   same operations in the same order, so they give the same bits. MAX_VECTOR_BITS caps the choice. */
#include "runtime.c"

/* An estimator with wide layers asks for 512. The filters' short rows are slower with it. */
#ifndef MAX_VECTOR_BITS
#define MAX_VECTOR_BITS 256
#endif

typedef void step_function(runtime *, const runtime_inputs *, real);

static void portable_step(runtime *self, const runtime_inputs *in, real step_s)
{
    runtime_step(self, in, step_s, false);
}

/* Clang only: GCC would fuse multiplications with additions, and misaligns its stack on Windows. */
#if defined __x86_64__ && defined __clang__
#include <cpuid.h>

__attribute__((target("avx2"))) static void avx2_step(runtime *self, const runtime_inputs *in, real step_s)
{
    runtime_step(self, in, step_s, true);
}

#if MAX_VECTOR_BITS >= 512
__attribute__((target("avx512f"))) static void avx512_step(runtime *self, const runtime_inputs *in, real step_s)
{
    runtime_step(self, in, step_s, true);
}
#endif

static step_function *fastest_step(void)
{
    enum { ymm_saved = 0x06, zmm_saved = 0xe6 }; /* by the operating system */
    unsigned a, b, c, d, saved;

    if (MAX_VECTOR_BITS < 256 || !__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX))
        return portable_step;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & ymm_saved) != ymm_saved || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return portable_step;
#if MAX_VECTOR_BITS >= 512
    /* Processors from before VBMI2 lower their clock for AVX-512, which would slow the host down. */
    if ((saved & zmm_saved) == zmm_saved && (b & bit_AVX512F) && (c & bit_AVX512VBMI2))
        return avx512_step;
#endif
    return avx2_step;
}
#else
static step_function *fastest_step(void) { return portable_step; }
#endif
