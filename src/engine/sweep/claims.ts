/** What a sweep expects of its points, such as an ordering from a paper's table. */

import { pairs } from 'd3-array';

import { badInput } from '../../protocol/errors';
import type { Claim, Verdict } from '../../protocol/sweep';
import { didYouMean } from '../../protocol/wording';

/** `names` are those of the points. */
export function checkClaims(claims: readonly Claim[], names: readonly string[]): void {
  for (const name of claims.flatMap(({ order }) => order)) {
    const count = names.filter((own) => own === name).length;
    if (count === 0)
      throw badInput(
        `a claim is about "${name}", which is no point.${didYouMean(name, names)} Give a point that "name".`,
      );
    if (count > 1)
      throw badInput(`a claim is about "${name}", and ${count} points have that name. Rename all but one.`);
  }
}

export const judgeClaims = (
  claims: readonly Claim[],
  klOf: (name: string) => number | undefined,
): Verdict[] =>
  claims.flatMap((claim) => {
    const kls = claim.order.flatMap((name) => klOf(name) ?? []);
    return kls.length === claim.order.length
      ? { ...claim, kls, holds: pairs(kls).every(([a, b]) => a < b) }
      : [];
  });
