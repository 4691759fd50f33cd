/* Stands in for the compiler's header, so that any processor can run the vector kernels. */
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

/* With no target, the compiler emits none of the instructions that are being emulated. */
#define target(features)

/* SIMDe 0.7 lacks the rest. They follow Intel's descriptions, lane by lane. */
#ifndef __mmask8
#define __mmask8 uint8_t
#endif

#ifndef _mm512_maskz_loadu_epi8
static inline __m512i _mm512_maskz_loadu_epi8(uint64_t mask, const void *from) {
    uint8_t lanes[64];
    for (int i = 0; i < 64; i++) lanes[i] = mask >> i & 1 ? ((const uint8_t *)from)[i] : 0;
    return _mm512_loadu_si512(lanes);
}
#endif

#ifndef _mm512_alignr_epi64
static inline __m512i _mm512_alignr_epi64(__m512i high, __m512i low, int shift) {
    uint64_t lanes[16];
    _mm512_storeu_si512(lanes, low);
    _mm512_storeu_si512(lanes + 8, high);
    return _mm512_loadu_si512(lanes + shift);
}
#endif

#ifndef _mm512_mask_cmpneq_epi64_mask
static inline uint8_t _mm512_mask_cmpneq_epi64_mask(uint8_t mask, __m512i a, __m512i b) {
    return mask & (uint8_t)~_mm512_cmpeq_epi64_mask(a, b);
}
#endif
