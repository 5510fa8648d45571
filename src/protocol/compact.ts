/**
 * An inspection on its way to a page. 60 layers of 384 experts are 69,120 tensors and 17 MB of JSON, which would stall
 * the extension host. But they differ only in the expert's number, so each kind is sent once.
 */

import type { Inspection, Place, TensorSummary } from './inspection';
import { itemAt } from './lists';

type Shared = Omit<TensorSummary, 'name' | 'place' | 'members'>;

/** One projection of a layer's experts. Its texts are cut where the expert's number goes. */
interface Pattern {
  shared: Shared;
  name: string[];
  projection: string[];
  place: Omit<Place, 'projection' | 'expert' | 'order'>;
}

interface Whole {
  tensor: Omit<TensorSummary, 'members'>;
  members?: CompactTensors;
}

interface CompactTensors {
  kinds: (Pattern | Whole)[];
  /** [tensors, 3]: the index of its kind; and for a pattern, its expert and its order. */
  rows: Int32Array;
}

export type CompactInspection = Omit<Inspection, 'tensors'> & { tensors: CompactTensors };

/** Joining the parts with the number gives the text back, whichever of its numbers that was. */
function cutAt(text: string, number: number): string[] {
  const start = text.lastIndexOf(String(number));
  return start < 0 ? [text] : [text.slice(0, start), text.slice(start + String(number).length)];
}

function compactTensors(tensors: TensorSummary[]): CompactTensors {
  const kinds: CompactTensors['kinds'] = [];
  const patterns = new Map<string, number>();
  const indexOf = (pattern: Pattern): number => {
    const key = JSON.stringify(pattern);
    const index = patterns.get(key) ?? kinds.push(pattern) - 1;
    patterns.set(key, index);
    return index;
  };
  const rows = new Int32Array(3 * tensors.length);
  for (const [index, { name, place, members, ...shared }] of tensors.entries()) {
    if (place?.expert === undefined || members) {
      const whole = { tensor: { name, ...shared, place }, members: members && compactTensors(members) };
      rows[3 * index] = kinds.push(whole) - 1;
      continue;
    }
    const { projection, expert, order, ...rest } = place;
    const pattern = { shared, name: cutAt(name, expert), projection: cutAt(projection, expert), place: rest };
    rows.set([indexOf(pattern), expert, order], 3 * index);
  }
  return { kinds, rows };
}

function expandTensors({ kinds, rows }: CompactTensors): TensorSummary[] {
  return Array.from({ length: rows.length / 3 }, (_, index): TensorSummary => {
    const kind = itemAt(kinds, itemAt(rows, 3 * index));
    if ('tensor' in kind) return { ...kind.tensor, members: kind.members && expandTensors(kind.members) };
    const expert = itemAt(rows, 3 * index + 1);
    const order = itemAt(rows, 3 * index + 2);
    return {
      name: kind.name.join(String(expert)),
      place: { projection: kind.projection.join(String(expert)), expert, order, ...kind.place },
      ...kind.shared,
    };
  });
}

export const compactInspection = (inspection: Inspection): CompactInspection => ({
  ...inspection,
  tensors: compactTensors(inspection.tensors),
});

export const expandInspection = (compact: CompactInspection): Inspection => ({
  ...compact,
  tensors: expandTensors(compact.tensors),
});
