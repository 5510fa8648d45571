/** The members of a set, each as the request that would write it alone. */

import path from 'node:path';

import { plainDtype } from '../checkpoint/containers/dtypes';
import { isGguf } from '../checkpoint/locate';
import { isGgufOnly, mixNamed } from '../formats/mixes';
import type { Model } from '../loading/model';
import { badUsage } from '../protocol/errors';
import type { QuantizeRequest } from '../protocol/jobs';
import type { Recipe } from '../protocol/recipe';
import { LABEL, type SetRequest } from '../protocol/sets';
import { parseSize } from '../protocol/wording';
import { resolveRequest } from './recipe-file';

/** One value of a list. */
interface Choice {
  fields: Pick<Recipe, 'format' | 'size' | 'fit' | 'bits'>;
  label: string;
}

const suitsGguf = (format: string): boolean => !!(mixNamed(format) ?? plainDtype(format));

/**
 * For Q4_K_M, `out` gives these names:
 *
 *     models/{label}/m.gguf   models/Q4_K_M/m.gguf
 *     models/m.gguf           models/m-Q4_K_M.gguf
 *     models                  models/MODEL-Q4_K_M.gguf, or the folder models/MODEL-int4
 */
export async function membersOf({ lists, ...request }: SetRequest, model: Model): Promise<QuantizeRequest[]> {
  const formats = lists.format.map((format) => format.trim().toLowerCase());
  const { recipe } = await resolveRequest({ ...request, format: formats[0] ?? request.format });
  const ownFormat = recipe.format?.toLowerCase() ?? '';
  // f16, mxfp4 and nvfp4 suit both kinds of output, and go with the other members.
  const hasGguf = recipe.runtime ? recipe.runtime === 'llama.cpp' : [ownFormat, ...formats].some(isGgufOnly);
  const namesKind = request.out.includes(LABEL) || isGguf(request.out);
  const writesGguf = (format: string): boolean =>
    namesKind ? isGguf(request.out) : hasGguf && (!!recipe.runtime || suitsGguf(format));

  const byFormat = formats.map((format): Choice => {
    const label = format.replaceAll('=', '').replace(/[^\w.]+/g, '-');
    return { fields: { format }, label: writesGguf(format) ? label.toUpperCase() : label };
  });
  const byBudget = [
    ...lists.size.map((text): Choice => ({ fields: { size: parseSize(text) }, label: labelSize(text) })),
    ...(lists.fit ?? []).map((text): Choice => ({
      fields: { fit: parseSize(text) },
      label: `fit-${labelSize(text)}`,
    })),
    ...lists.bits.map((bits): Choice => ({ fields: { bits }, label: `${bits}bpw` })),
  ];
  const varies = byFormat.length > 1 || byBudget.length > 1;
  // Beside a list of several, a single value tells no member from another.
  const axes = [byFormat, byBudget]
    .filter(({ length }) => length > 0)
    .map((axis) => (varies && axis.length === 1 ? axis.map((own) => ({ ...own, label: '' })) : axis));
  if (axes.length === 0) throw badUsage(`${LABEL} stands for a --format, --size, --fit or --bits. Give one.`);

  const members = axes.reduce(combine).map(({ fields, label }) => {
    const extension = writesGguf(fields.format ?? ownFormat) ? '.gguf' : '';
    const out = request.out.includes(LABEL)
      ? request.out.replaceAll(LABEL, label)
      : isGguf(request.out)
        ? request.out.replace(/\.gguf$/i, `-${label}$&`)
        : path.join(request.out, `${baseName(model)}-${label}${extension}`);
    return { ...request, ...fields, out };
  });
  await refuseTwins(members);
  return members;
}

const combine = (firsts: Choice[], seconds: Choice[]): Choice[] =>
  firsts.flatMap((first) =>
    seconds.map((second) => ({
      fields: { ...first.fields, ...second.fields },
      label: [first.label, second.label].filter(Boolean).join('-'),
    })),
  );

/** "3.5g" is "3.5GB". */
const labelSize = (text: string): string => `${text.toUpperCase().replace(/[\sB]/g, '').replace('I', 'i')}B`;

/** The members of Model-F16.gguf are not F16. */
export const baseName = ({ name }: Model): string =>
  path.basename(name).replace(/[-.](b?f16|fp16|f32)$/i, '');

async function refuseTwins(members: QuantizeRequest[]): Promise<void> {
  const byRecipe = new Map<string, string>();
  for (const member of members) {
    const { format, size, fit, bits } = (await resolveRequest(member)).recipe;
    const key = JSON.stringify([format, size, fit, bits]);
    const twin = byRecipe.get(key);
    if (twin !== undefined)
      throw badUsage(
        `${twin} and ${member.out} would be the same. List each format or budget once, and leave out any --set that outranks the list.`,
      );
    byRecipe.set(key, member.out);
  }
}
