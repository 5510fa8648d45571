/** Whether the config of a compressed-tensors checkpoint says of each module what its tensors are. */

import type { Json } from '../../checkpoint/checkpoint';
import { isJsonObject } from '../../checkpoint/files';
import { groupOf, isIgnored, parseConfig } from '../../checkpoint/layouts/compressed-tensors/config';
import { folderName, type Model, type ModelWeight } from '../../loading/model';
import { DRAFT_LAYER } from '../../loading/towers';
import type { Breach } from '../runtime';

export const quantizationOf = ({ config }: Model): Json | undefined =>
  [config?.quantization_config, config?.compression_config].find(isJsonObject);

/** Of the decoder or a tower. Stacks are no modules, and runtimes build a draft layer only on request. */
const isLinearModule = ({ dimensions, place, role, module, whyKept, stack }: ModelWeight): boolean =>
  dimensions.length === 2 &&
  !stack &&
  (!!role || (!!place?.tower && place.tower !== DRAFT_LAYER && !module && !whyKept));

/** A runtime builds each module by the config, and then looks for the tensors that such a module has. */
export function targetFaults(model: Model): Breach[] {
  const config = parseConfig(quantizationOf(model));
  if (!config) return [];
  const moduleOf = (weight: ModelWeight): string => folderName(weight).replace(/\.weight$/, '');
  const linears = model.weights.filter(isLinearModule);
  const unlisted = linears.find(
    (weight) =>
      weight.kind === 'dense' && !isIgnored(config, moduleOf(weight)) && groupOf(config, moduleOf(weight)),
  );
  const ignored = linears.find((weight) => weight.kind === 'packed' && isIgnored(config, moduleOf(weight)));
  return [
    unlisted && {
      clause: `would look for scales for ${unlisted.name}, since it is in floats and not under "ignore"`,
      wayOut: 'Add its module, and any like it, to "ignore" in config.json',
      tensor: unlisted.name,
    },
    ignored && {
      clause: `would take ${ignored.name} for floats, since it is under "ignore"`,
      wayOut: 'Take its module, and any like it, out of "ignore" in config.json',
      tensor: ignored.name,
    },
  ].filter((fault) => !!fault);
}
