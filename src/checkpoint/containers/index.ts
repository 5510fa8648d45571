import { badInput } from '../../protocol/errors';
import { readRange } from '../sources';
import type { Container } from './container';
import { readGguf } from './gguf/reader';
import { describeImpostor } from './impostors';
import { isLegacyImatrix, readLegacyImatrix } from './legacy-imatrix';
import { readPyTorch } from './pytorch/reader';
import { readSafetensors } from './safetensors/reader';

/** Goes by the first bytes. Safetensors has no mark of its own, so it is what is left. */
export async function readContainer(file: string, size: number): Promise<Container> {
  const start = await readRange(file, 0, 512);
  const impostor = describeImpostor(start);
  // The length of a safetensors header may spell any mark, but a brace follows it.
  if (impostor && start[8] !== 0x7b) throw badInput(`${file} ${impostor}`);
  if (isLegacyImatrix(start)) return readLegacyImatrix(file, size);
  const mark = start.toString('latin1', 0, 4);
  if (mark === 'GGUF') return readGguf(file, size);
  if (mark === 'PK\x03\x04' || (start[0] === 0x80 && start[8] !== 0x7b && !/\.safetensors$/i.test(file)))
    return readPyTorch(file, size, mark.startsWith('PK'));
  if (/\.safetensors$/i.test(file) || start[8] === 0x7b) return readSafetensors(file, size, start);
  throw badInput(
    `${file} is not a safetensors, GGUF or PyTorch file. Choose the file that holds the weights, or convert them to one of these.`,
  );
}
