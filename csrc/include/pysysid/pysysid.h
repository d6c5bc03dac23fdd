/* The whole C API of pysysid. core.h gives the rules that every part follows. */
#ifndef PYSYSID_H
#define PYSYSID_H

#include "core.h"
#include "density.h"
#include "function.h"
#include "hermite.h"
#include "kalman.h"
#include "least_squares.h"
#include "nonlinear.h"
#include "particle.h"
#include "roesser.h"
#include "sensor.h"
#include "simulate.h"
#include "transfer.h"

#endif
