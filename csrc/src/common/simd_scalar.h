/* One double: plain C99. Part of simd.h. */
#define PSI_PATH(name) psi_baseline_##name
#define PSI_TARGET
#define PSI_SCALAR
enum { PSI_LANES = PSI_BASELINE_LANES };
typedef double vec;

PSI_INLINE vec vec_load(const double *from) { return *from; }
PSI_INLINE void vec_store(double *to, vec a) { *to = a; }
PSI_INLINE vec vec_all(double value) { return value; }
PSI_INLINE vec vec_add(vec a, vec b) { return a + b; }
PSI_INLINE vec vec_sub(vec a, vec b) { return a - b; }
PSI_INLINE vec vec_mul(vec a, vec b) { return a * b; }
PSI_INLINE vec vec_div(vec a, vec b) { return a / b; }
PSI_INLINE vec vec_sqrt(vec a) { return sqrt(a); }
PSI_INLINE vec vec_min(vec a, vec b) { return a < b ? a : b; }
PSI_INLINE vec vec_max(vec a, vec b) { return a > b ? a : b; }
PSI_INLINE vec vec_abs(vec a) { return fabs(a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return c + a * b; }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return c - a * b; }
PSI_INLINE double madd(double a, double b, double c) { return c + a * b; }
PSI_INLINE double vec_sum(vec a) { return a; }
PSI_INLINE vec vec_flush(vec a, double least) { return fabs(a) < least ? 0.0 : a; }
PSI_INLINE vec vec_if_less(vec a, vec b, vec yes, vec no) { return a < b ? yes : no; }
PSI_INLINE int vec_any_less(vec a, vec b) { return a < b; }
PSI_INLINE int vec_is_finite(vec a) { return fabs(a) <= PSI_HIGHEST; }
PSI_INLINE void vec_transpose(vec rows[PSI_LANES]) { (void)rows; }
PSI_INLINE vec vec_splice(vec a, vec b, size_t count) { return count ? a : b; }
PSI_INLINE void vec_store_part(double *to, vec a, size_t count) { *to = a, (void)count; }
PSI_INLINE vec vec_load_part(const double *from, size_t count) { return (void)count, *from; }
