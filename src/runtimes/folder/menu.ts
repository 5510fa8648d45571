/** What an allocator chooses from for the runtimes that read compressed-tensors. */

import { blockOf } from '../../formats/catalogue';
import type { Format } from '../../formats/format';
import { parseFormat } from '../../formats/names';
import { MARLIN_GROUPS } from '../vllm/schemes';

/** A format of 4 bits, in each of the usual groups if it is of integers, and one of 8. The given format is one of them. */
export function compressedTensorsMenu(format: Format): Format[] {
  const isWide = format.element.bits > 4;
  const narrow = isWide ? parseFormat('int4') : format;
  const wide = isWide ? format : parseFormat('int8');
  if (narrow.element.family === 'float') return [narrow, wide];
  const regrouped = MARLIN_GROUPS.map((size) => ({ ...narrow, block: blockOf(size) }));
  return [...[narrow, ...regrouped].sort((a, b) => b.block.columns - a.block.columns), wide];
}
