/** A tensor of a type that is not ggml's today. It is listed with its shape, and its values are refused. */

import { badInput } from '../../../protocol/errors';
import { matrixShape } from '../../../protocol/geometry';
import type { Problem } from '../../../protocol/inspection';
import { plural, someOf } from '../../../protocol/wording';
import type { DenseWeight } from '../../checkpoint';
import type { Entry } from '../../containers/entry';

/** Q4_2 and Q4_3, and the types that were repacked for one kind of processor. */
const RETIRED_TYPES = [4, 5, 31, 32, 33, 36, 37, 38];

function explain(type: number): string {
  const cause = RETIRED_TYPES.includes(type)
    ? 'which llama.cpp has retired'
    : 'which Quantlens does not know: it is of a fork of llama.cpp, such as ik_llama.cpp, or of a newer release';
  return `the GGUF type ${type}, ${cause}`;
}

const WAY_OUT = 'Use a file of the model in another type, or the original model.';

export function unknownWeight(entry: Entry, type: number): DenseWeight {
  const { name, file, dtype, dimensions } = entry;
  const shape = matrixShape(dimensions);
  const reason = `The values of ${name} in ${file} cannot be read. It has ${explain(type)}. ${WAY_OUT}`;
  return {
    kind: 'dense',
    name,
    dtype,
    dimensions,
    shape,
    entries: [entry],
    values: { shape, read: () => Promise.reject(badInput(reason)) },
    undecodable: { format: `unknown type ${type}`, reason },
  };
}

/** One for each type. */
export function unknownTypeProblems(path: string, entries: Entry[]): Problem[] {
  return [...new Set(entries.flatMap(({ unknownType }) => unknownType ?? []))].map((type) => {
    const names = entries.filter(({ unknownType }) => unknownType === type).map(({ name }) => name);
    const message = `${path} has ${plural(names.length, 'tensor')} (${someOf(names)}) of ${explain(type)}. A job that needs the values is refused. ${WAY_OUT}`;
    return { severity: 'warning', message, tensor: names[0] };
  });
}
