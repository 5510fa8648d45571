/**
 * A base with an adapter merged into it has a path of its own, as a model of the Hub has. So whatever takes, keeps
 * or passes on a model's path carries the adapter along, and only the door for checkpoints takes it apart.
 */

/** It reads well in messages, and Windows allows no such name. */
const MERGED_INTO = ' <merged into> ';

export function splitAdapter(path: string): { base: string; adapter?: string } {
  const at = path.indexOf(MERGED_INTO);
  return at < 0 ? { base: path } : { base: path.slice(at + MERGED_INTO.length), adapter: path.slice(0, at) };
}

/** `adapter` takes the place of any that `path` has. */
export const withAdapter = (path: string, adapter: string | undefined): string =>
  adapter === undefined ? path : `${adapter}${MERGED_INTO}${splitAdapter(path).base}`;

/** As the keys of a recipe, a sweep or its results, with each path changed by `move`. */
export function modelKeys(path: string, move: (file: string) => string): { model: string; adapter?: string } {
  const { base, adapter } = splitAdapter(path);
  return { model: move(base), adapter: adapter && move(adapter) };
}

/** In PEFT's order of preference. */
export const ADAPTER_FILES = ['adapter_model.safetensors', 'adapter_model.bin'];

export const isAdapterFile = (file = ''): boolean => ADAPTER_FILES.includes(file.replace(/.*[/\\]/, ''));
