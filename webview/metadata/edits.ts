/** The edits that a page holds until they are saved. A key has at most one. */

import type { Assignment, MetadataEdits, MetadataEntry, MetadataReport } from '../../src/protocol/metadata';

export const reverted = (
  edits: MetadataEdits,
  key: string,
): Required<Pick<MetadataEdits, 'set' | 'remove'>> => ({
  ...edits,
  set: (edits.set ?? []).filter((own) => own.key !== key),
  remove: (edits.remove ?? []).filter((own) => own !== key),
});

export function withAssignment(edits: MetadataEdits, assignment: Assignment): MetadataEdits {
  const others = reverted(edits, assignment.key);
  // In its old place, so that rows do not move while they are typed in.
  const place = edits.set?.findIndex(({ key }) => key === assignment.key) ?? -1;
  return { ...others, set: others.set.toSpliced(place < 0 ? others.set.length : place, 0, assignment) };
}

export function withRemoval(edits: MetadataEdits, key: string): MetadataEdits {
  const others = reverted(edits, key);
  return { ...others, remove: [...others.remove, key] };
}

export const editedKeys = ({ set = [], remove = [] }: MetadataEdits): string[] => [
  ...set.map(({ key }) => key),
  ...remove,
];

/** What the parts of the page show, and how they change it. */
export interface Editing {
  /** The file as it is. */
  source: MetadataReport;
  /** With the edits; it may be a moment behind them. */
  outcome?: MetadataReport;
  edits: MetadataEdits;
  assign: (assignment: Assignment) => void;
  remove: (key: string) => void;
  revert: (key: string) => void;
}

export const entryIn = (report: MetadataReport | undefined, key: string): MetadataEntry | undefined =>
  report?.metadata.find((entry) => entry.key === key);

export const valueOf = (event: Event): string => (event.target as HTMLInputElement).value;
