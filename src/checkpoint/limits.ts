/** What no real file comes near. `docs/checkpoints.md` states them. */

export const LIMITS = {
  /** The one that safetensors sets. */
  headerBytes: 100e6,
  /** In one file. */
  tensors: 2 ** 20,
  nameLength: 4096,
  dimensions: 16,
  /** Of JSON, and of a pickle's containers. */
  nesting: 64,
  /** A config, a tokenizer or an index. Of a text, only so much is read. */
  documentBytes: 200e6,
};

/** By a scan, since a parser would run out of stack or memory first. Comments may hold brackets, but not so many. */
export function isTooDeep(json: string): boolean {
  for (let [at, depth, isQuoted] = [0, 0, false]; at < json.length; at++) {
    const character = json[at];
    if (character === '"') isQuoted = !isQuoted;
    else if (isQuoted) at += Number(character === '\\');
    else if (character === ']' || character === '}') depth = Math.max(0, depth - 1);
    else if ((character === '[' || character === '{') && ++depth > LIMITS.nesting) return true;
  }
  return false;
}

export const TOO_DEEP = `it is nested over ${LIMITS.nesting} deep`;
