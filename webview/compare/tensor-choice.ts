import { group, sort } from 'd3';
import { html, nothing, type TemplateResult } from 'lit';

import { nameStack } from '../../src/protocol/experts';
import type { TensorSummary } from '../../src/protocol/inspection';
import { dropdown } from '../parts/controls';
import { memoizeLast } from '../parts/memo';

/** The name that one projection of a layer's routed experts has in common. */
const commonName = ({ name, place }: TensorSummary): string =>
  place?.expert === undefined ? name : nameStack(name, place.expert, '*');

const byCommonName = memoizeLast((matrices: TensorSummary[]) => group(matrices, commonName));

/** An expert is chosen from a second list, since one list of them all would have tens of thousands of entries. */
export function tensorChoice(
  matrices: TensorSummary[],
  chosen: TensorSummary,
  choose: (name: string) => void,
): TemplateResult {
  const byName = byCommonName(matrices);
  const expert = chosen.place?.expert;
  const show = (name: string, wanted?: number): void => {
    const tensors = byName.get(name) ?? [];
    const tensor = tensors.find(({ place }) => place?.expert === wanted) ?? tensors[0];
    if (tensor) choose(tensor.name);
  };
  const names = Array.from(byName.keys(), (name) => ({ key: name, label: name }));
  const siblings = byName.get(commonName(chosen)) ?? [];
  const experts = sort(siblings.flatMap(({ place }) => place?.expert ?? [])).map((number) => ({
    key: String(number),
    label: `Expert ${number}`,
  }));
  return html`${dropdown('Tensor', names, commonName(chosen), (name) => show(name, expert))}
  ${expert === undefined ? nothing : html`<span class="expert">${dropdown('Expert', experts, String(expert), (key) => show(commonName(chosen), Number(key)))}</span>`}`;
}
