/* A converter for the manual's handler to drive: saturating ADCs, and gates that latch. */
#include <math.h>
#include "lcmpc.h"

void enable_converter(uint8_t mode_in_force);
void sample_interrupt(void);

static const double gain[] = {LCMPC_GAIN_0, LCMPC_GAIN_1}, offset[] = {LCMPC_OFFSET_0, LCMPC_OFFSET_1};
static const double top[] = {LCMPC_TOP_0, LCMPC_TOP_1};
static double x[2];
static int latched, certified, tripped;

void read_adc(int32_t *counts)
{
    for (int i = 0; i < 2; i++) counts[i] = fmin(fmax(round((x[i] - offset[i]) / gain[i]), 0), top[i]);
}

void latch_gates(const int16_t *switches)
{
    latched = (switches - lcmpc_inputs[0]) / LCMPC_INPUTS;
    certified = 1;
}

void trip(void)
{
    tripped = 1;
}

/* 0 if it never starts, 1 if it runs well, 2 if it breaks a constraint, 3 if it trips once started. */
int run(double *state, int mode, int steps, double A[][2][2], double b[][2], const double *upper)
{
    x[0] = state[0], x[1] = state[1], latched = mode, certified = tripped = 0;
    enable_converter(mode);
    for (int k = 0; k < steps; k++) {
        int u = latched;
        sample_interrupt();
        if (tripped) return certified ? 3 : 0;
        for (int i = 0; i < 2; i++) state[i] = A[u][i][0] * x[0] + A[u][i][1] * x[1] + b[u][i];
        for (int i = 0; i < 2; i++) {
            x[i] = state[i];
            if (certified && (x[i] < 0 || x[i] > upper[i])) return 2;
        }
    }
    return 1;
}
