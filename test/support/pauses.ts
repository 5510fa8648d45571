/** The pauses that were asked for, in seconds. */
export const pauses = [];

/** `node:timers/promises` with its pauses recorded and cut short. */
export const withShortPauses = (timers) => ({
  ...timers,
  setTimeout(ms, ...rest) {
    pauses.push(ms / 1000);
    return timers.setTimeout(Math.min(ms, 5), ...rest);
  },
});
