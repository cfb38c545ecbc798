/* Scores `fusion`'s filter on samples that are ready made, for fusion_constants.py. It is built after playback.c. */

/* A row holds the duration, current, voltage, temperature, true SOC and weight of a sample. */
enum { ROW = 6 };

/* Writes the RMSE, the share of the time within two soc_std, and the mean soc_std. */
EXPORTED void score(const float *row, long count, double *figures)
{
    filter_state state = {0};
    sample now = {0};
    double squares = 0, covered = 0, stds = 0, weights = 0;

    for (long k = 0; k < count; k++, row += ROW) {
        cell_state found;
        double error;

        now.duration_s = row[0];
        now.signal[CURRENT] = row[1];
        now.signal[VOLTAGE] = row[2];
        now.signal[TEMPERATURE] = row[3];
        if (k == 0) {
            filter_start(&state, &now, -1);
        } else {
            filter_step(&state, &now);
        }
        read_cell_state(&state, &found);
        error = absolute(clamp(found.soc, 0, 1) - row[4]);
        squares += row[5] * error * error;
        covered += error <= 2 * found.soc_std ? row[5] : 0;
        stds += row[5] * found.soc_std;
        weights += row[5];
    }
    figures[0] = square_root(squares / weights);
    figures[1] = covered / weights;
    figures[2] = stds / weights;
}
