/* The particle filter's kernels, for one instruction path. Each loops over the particles last. */
#include "particle_correct.h"
#include "particle_predict.h"
#include "particle_smooth.h"
