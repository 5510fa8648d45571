/** The metadata of a GGUF that we write. */

import { encodeMetadata, type GgufValue } from '../../checkpoint/containers/gguf/values';
import { architectureIn } from '../../loading/architecture';
import type { Model } from '../../loading/model';
import { allModules, type Architecture } from '../../model/architecture';
import { Config } from '../../model/config';
import { configOfGguf, type GgufFacts } from '../../model/gguf/config';
import type { Problem } from '../../protocol/inspection';
import { describeGeneral } from './general';
import { describeArchitecture, differences } from './metadata';
import { describeTokenizer } from './tokenizer';

/** These describe the source's files and quantization, and not the model. */
const OUTDATED = /^(split\.|quantize\.|quantlens\.|general\.(file_type|quantization_version|alignment)$)/;

export interface Header {
  values: Map<string, GgufValue>;
  ropeFactors: GgufFacts['ropeFactors'];
  problems: Problem[];
}

/** The plans of many formats share one, since a vocabulary takes a while. */
const made = new WeakMap<Model, Promise<Header>>();

export function headerOf(model: Model, architecture: Architecture, family: string): Promise<Header> {
  const header = made.get(model) ?? makeHeader(model, architecture, family);
  made.set(model, header);
  return header;
}

async function makeHeader(model: Model, architecture: Architecture, family: string): Promise<Header> {
  const { metadata, ropeFactors } = describeArchitecture(architecture, family);
  if (model.gguf)
    return {
      values: new Map([...model.gguf].filter(([key]) => !OUTDATED.test(key))),
      ropeFactors,
      problems: [],
    };

  const own = new Map(encodeMetadata(metadata));
  const general = await describeGeneral(model, family);
  const tokenizer = await describeTokenizer(model, architecture);
  return {
    values: new Map([...own, ...encodeMetadata({ ...general.metadata, ...tokenizer.metadata })]),
    ropeFactors,
    problems: [
      ...faithfulness(model, architecture, own, ropeFactors),
      ...general.problems,
      ...tokenizer.problems,
    ],
  };
}

/** Reads the metadata back as llama.cpp would, and says where that is another model. */
function faithfulness(
  { path }: Model,
  architecture: Architecture,
  values: Header['values'],
  ropeFactors: Header['ropeFactors'],
): Problem[] {
  const stored = new Map(allModules(architecture).map(({ gguf, dimensions }) => [gguf.name, dimensions]));
  const dimensions = (name: string): number[] | undefined => stored.get(name);
  const theirs = architectureIn(
    new Config(
      path,
      configOfGguf({ value: (key) => values.get(key)?.decode(), dimensions, ropeFactors }) ?? {},
    ),
  );
  return differences(architecture, theirs).map((trait) =>
    trait === 'sliding window'
      ? {
          severity: 'warning',
          message: `llama.cpp does not apply the sliding window of ${path}, so its results differ on texts longer than that.`,
        }
      : {
          severity: 'error',
          message: `llama.cpp has no way to state the ${trait} of ${path}, and would run another model. Write a model folder instead.`,
        },
  );
}
