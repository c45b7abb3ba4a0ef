/* Take each path's number off one of the `count` components of x. Without numbers, that component becomes zero. */
void subtract(long groups, long rows, long place, long count, const lanes *numbers, lanes *x) {
    for (long g = 0; g < groups; g++, x += rows)
        for (long i = place; i < rows; i += count) x[i] = numbers ? x[i] - numbers[g] : splat(0);
}
