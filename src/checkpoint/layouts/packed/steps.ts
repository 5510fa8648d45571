/** The numbers of the steps of a basis that calibration fitted. */

import {
  type Basis,
  type Fitted,
  isRotation,
  type BlockRotation,
  blockRotation,
} from '../../../formats/basis';
import { type Band, widthOf } from '../../../formats/split';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { Outline } from '../../checkpoint';
import { type EntrySpec, specify } from '../../containers/entry';
import { floatsIn } from '../scales';
import { orderBytes, packOrder, unpackOrder } from './order';

export type StoredStep = NonNullable<Outline['fitted']>[number];

export const stepEntryName = (weight: string, index: number): string => `${weight}.basis${index}`;

export const holdsStep = ({ name }: Outline, { entry }: StoredStep): boolean =>
  entry.replace(/\.basis\d+$/, '') === name;

export const keyStep = (weight: string, bands: readonly Band[]): StoredStep => ({
  kind: 'matrix',
  size: widthOf(bands),
  count: 1,
  entry: `${weight}.keys`,
});

export function stepEntry(step: StoredStep, width: number): EntrySpec {
  if (step.kind === 'matrix') return specify(step.entry, 'F16', [step.count, step.size, step.size]);
  return step.kind === 'scaling'
    ? specify(step.entry, 'F32', [width])
    : specify(step.entry, 'U8', [orderBytes(width)]);
}

export function writeStep(step: Basis[number] | undefined): Uint8Array {
  if (!step || isRotation(step)) throw new Error('A fitted step has no numbers.');
  if (step.kind === 'permutation') return packOrder(step.order);
  return scoped(() =>
    step.kind === 'matrix' ? Tensor.of(step.values).toBytes('F16') : Tensor.of(step.factors).toBytes('F32'),
  );
}

export const readTurn = (bytes: Uint8Array, size: number): BlockRotation =>
  scoped(() =>
    blockRotation(Tensor.fromBytes(bytes, 'F16', { rows: bytes.length / 2 / size, columns: size })),
  );

/** Nothing, if an order is damaged. */
export function readStep(step: StoredStep, bytes: Uint8Array, width: number): Fitted | undefined {
  if (step.kind === 'matrix') return readTurn(bytes, step.size);
  if (step.kind === 'scaling') return { kind: 'scaling', factors: floatsIn(bytes) };
  const order = unpackOrder(bytes, width);
  return order && { kind: 'permutation', order, sortsInputs: true };
}
