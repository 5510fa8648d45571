/** The bytes of an mmproj, a band at a time: into a file, or to be compared with one. */

import { open } from 'node:fs/promises';

import { openValues } from '../../../checkpoint/checkpoint';
import { decodeBytes, encodeBytes } from '../../../checkpoint/containers/dtypes';
import type { Appender } from '../../../checkpoint/containers/writer';
import { explained } from '../../../checkpoint/files';
import { bands } from '../../../tensor/matrix';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import { refuseOverflow } from '../../folder/unquantized';
import type { Mmproj } from '.';
import { reordered } from './reordering';
import type { MmprojTensor } from './tensors';

async function* piecesOf(tensor: MmprojTensor, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  const { weight, type, rows, reordering } = tensor;
  using opened = await openValues(weight);
  const multipleOf = reordering && reordering.takes / weight.shape.columns;
  for await (const { band } of bands(opened.values, { signal, rows, multipleOf })) {
    if (type === 'F16') refuseOverflow(weight, band);
    yield scoped(() => encodeBytes(asStored(band, tensor), type));
  }
}

/** Call it within a scope. */
function asStored(band: Tensor, { weight, reordering, values }: MmprojTensor): Tensor {
  const ordered = reordering ? Tensor.of(reordered(band.toArray(), reordering)) : band;
  if (!values) return ordered;
  const mapped = Tensor.of(ordered.toArray().map(values));
  // The converter computes in F16 for a tensor that is saved so.
  const isHalf = weight.kind === 'dense' && weight.dtype === 'F16';
  return isHalf ? decodeBytes(encodeBytes(mapped, 'F16'), 'F16', mapped.shape) : mapped;
}

export async function fillMmproj({ tensors }: Mmproj, file: Appender, signal: AbortSignal): Promise<void> {
  for (const tensor of tensors)
    for await (const bytes of piecesOf(tensor, signal)) file.append(tensor.name, bytes);
}

/** Whether `path` is a file with this header and these tensors. */
export function holdsMmproj(path: string, { file, tensors }: Mmproj, signal: AbortSignal): Promise<boolean> {
  return explained('read', path, async () => {
    await using handle = await open(path);
    const holds = async (position: number, bytes: Uint8Array): Promise<boolean> => {
      const { buffer } = await handle.read(Buffer.alloc(bytes.length), 0, bytes.length, position);
      return buffer.equals(bytes);
    };
    if ((await handle.stat()).size !== file.bytes || !(await holds(0, file.header))) return false;
    for (const tensor of tensors) {
      const extent = file.extents.get(tensor.name);
      if (!extent) throw new Error(`${tensor.name} was not planned.`);
      let position = file.header.length + extent.start;
      for await (const bytes of piecesOf(tensor, signal)) {
        if (!(await holds(position, bytes))) return false;
        position += bytes.length;
      }
    }
    return true;
  });
}
