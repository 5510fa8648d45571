/** Ways out of a broken file. Fetching it anew helps only if this copy differs from its source. */

/** For a file that lacks its end. */
export const FINISH_IT =
  'The download, copy or save that made it is still running, or stopped early, perhaps on a full disk. Let it finish, or repeat it.';

/** For bytes that contradict their format. */
export const COMPARE_IT =
  "If its SHA-256 differs from its source's, download or copy it again. If not, the tool that wrote it is at fault.";

/** For tensors that do not fit their config, or each other. */
export const MISMATCHED =
  'The config and the weights are from different saves, or in a variant of the layout that Quantlens does not know. Use the config that was saved with them, or the unquantized model.';
