/** Bases of principal components, in which a few channels hold most of the energy and get more bits. */

import { InputStats } from '../../analysis/input-stats';
import { blockRotation, type Fitted } from '../../formats/basis';
import { HALF_FLOATS } from '../../formats/catalogue';
import { type Format, granule } from '../../formats/format';
import { largestHadamard } from '../../formats/hadamard';
import { atWidth, nameFormat, parseFormat } from '../../formats/names';
import type { Band } from '../../formats/split';
import type { Site } from '../../model/architecture';
import type { Hooks } from '../../model/forward';
import { finalStates, type Network } from '../../model/stream';
import { matmul, stackRows } from '../../tensor/algebra';
import { blockDiagonal, eigen, randomOrthogonal } from '../../tensor/decompositions';
import { scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import type { Tensor } from '../../tensor/tensor';
import { drawSpectrum, drawStream } from '../calibration/basis-pictures';
import type { Calibration } from '../calibration/quantizer';
import { isSpecimen } from '../journal';
import { onceOnly } from '../savepoints';
import { declare, option, type Transform } from '../stages';
import {
  banded,
  type BasisContext,
  type BasisPlan,
  type BasisStep,
  type Formats,
  refuseWhole,
  searchScaling,
  type SiteSetting,
  splitByHead,
} from './bases';
import { centred, power } from './scaling';
import { foldMaps, NO_STREAM, streamFolds, streamNormsOf, withChangedParameters } from './stream';

const AWQ_POWERS = Array.from({ length: 10 }, (_, step) => step / 10);

/** Least energy first, so that the wide band comes last and GPTQ can leave it the others' errors. */
export const principalAxes = (moments: Tensor): Tensor => eigen(moments).vectors;

/** The same, with the axes of each band mixed by a random rotation of its own. */
export function mixedAxes(moments: Tensor, counts: readonly number[], seed: number): Tensor {
  return matmul(
    principalAxes(moments),
    blockDiagonal(counts.map((count, band) => randomOrthogonal(count, seed + 4 * band))),
  );
}

const headMatrices = ({ heads }: Site): BasisStep => ({
  kind: 'matrix',
  size: heads.headDim,
  count: heads.groups,
});

/** From "ROSAQ: Rotation-based Saliency-Aware Weight Quantization for Efficiently Compressing Large Language Models". */
export const rosaq = declare(
  'rosaq',
  "Each input's principal components, head by head for attention's output, with the largest kept in F16.",
  {
    salient: option.count(0, 0, 1e6, 'How many channels stay in F16; 0 is one in 32, in whole blocks'),
    head: option.number(0.25, 0, 1, "The share of each head's channels that do"),
  },
  ({ salient, head }): Transform => {
    const bandsOf = ({ kind, width, heads }: Site, format: Format): Band[] => {
      const usual = Math.min(Math.ceil(width / 32 / granule(format)) * granule(format), Math.ceil(width / 4));
      const all = heads.headDim;
      const kept = Math.min(all, kind === 'stream' ? salient || usual : Math.round(head * all));
      return [
        { format, count: all - kept },
        { format: parseFormat(HALF_FLOATS), count: kept },
      ].filter(({ count }) => count > 0);
    };
    const shape = (site: Site, { format }: Formats): BasisPlan => {
      const bands = bandsOf(site, format);
      if (site.kind === 'hidden') return { steps: [{ kind: 'scaling' }] };
      if (site.kind === 'heads')
        return {
          steps: [headMatrices(site)],
          hessianOf: 'heads',
          split: splitByHead(bands, site.heads.count),
        };
      return {
        steps: [{ kind: 'matrix', size: site.width, count: 1 }],
        hessianOf: 'inputs',
        split: { along: 'columns', bands: banded(bands) },
        remark: `${bands.at(-1)?.count} of the ${site.width} principal components of each input stay in F16. The true bits count them, and the rotations`,
      };
    };
    const fit = (context: BasisContext): Fitted[] => {
      const { site, stats, hessians, format } = context;
      if (site.kind === 'hidden')
        return [searchScaling(context, AWQ_POWERS, (exponent) => centred(power(stats.absMean(), exponent)))];
      if (isSpecimen(context) && hessians[0])
        drawSpectrum(context.journal, context.name, hessians[0], bandsOf(site, format));
      return [blockRotation(stackRows(hessians.map(principalAxes)))];
    };
    return {
      cost: { passes: 1.2, tokens: 3000 },
      refuse: refuseWhole,
      basisTransform: { shape, fit, makesBands: true },
    };
  },
);

/** From "ResQ: Mixed Precision Quantization of Large Language Models with Low-Rank Residuals". */
export const resq = declare(
  'resq',
  'Principal components of the stream, the values and the keys: the largest at 8 bits, and each band mixed at random.',
  {
    share: option.number(0.125, 0, 0.5, 'The share of the channels that are wide'),
    even: option.flag(false, 'Give that share two bits more, and as many of the least channels two fewer'),
    seed: option.count(0, 0, 2 ** 31, 'For the rotations'),
  },
  ({ share, even, seed }): Transform => {
    const countsOf = (width: number): number[] => {
      const wide = Math.round(share * width);
      return [even ? wide : 0, width - (even ? 2 : 1) * wide, wide];
    };
    const bandsOf = (format: Format, width: number): Band[] => {
      const { bits } = format.element;
      const formats = [ofWidth(format, bits - 2), format, ofWidth(format, even ? bits + 2 : 8)];
      return countsOf(width).flatMap((count, band) =>
        count > 0 ? { format: formats[band] ?? format, count } : [],
      );
    };
    const axesOf = (moments: Tensor): Tensor =>
      mixedAxes(moments, countsOf(moments.shape.rows).filter(Boolean), seed);

    const shape = (site: Site, { format, activations, kv, architecture, branch }: SiteSetting): BasisPlan => {
      const { kind, width, heads } = site;
      if (kind === 'hidden') return { rotations: [{ kind: 'hadamard', size: largestHadamard(width) }] };

      const inputBands = activations && banded(bandsOf(activations, heads.headDim));
      if (kind === 'heads')
        return {
          steps: [headMatrices(site)],
          // Where the matrices cannot fold into the values, they are applied to the heads' outputs as the model runs.
          hessianOf: site.folds.rotation ? 'values' : 'heads',
          split: splitByHead(bandsOf(format, heads.headDim), heads.count),
          inputBands,
        };
      // Attention that borrows its keys and values caches none.
      const attention = branch.mixer.reads ? undefined : branch.mixer.attention;
      const cache = kv && attention && banded(bandsOf(kv, attention.headDim));
      const bands: BasisPlan = {
        split: { along: 'columns', bands: banded(bandsOf(format, width)) },
        inputBands,
        cache,
      };
      return streamFolds(architecture)
        ? bands
        : {
            ...bands,
            steps: [{ kind: 'matrix', size: width, count: 1 }],
            hessianOf: 'inputs',
            remark: `${NO_STREAM}, so each input stores a basis of its own`,
          };
    };
    return {
      cost: { passes: 2.5, tokens: 2000 },
      refuse: refuseWhole,
      basisTransform: {
        makesBands: true,
        shape,
        fit: ({ hessians }) => [blockRotation(stackRows(hessians.map(axesOf)))],
        fitKeys: (hessian) => blockRotation(axesOf(hessian)),
      },
      modelTransform: {
        apply: (network, job) =>
          turnStream(network, job, axesOf, countsOf(network.architecture.hiddenSize).filter(Boolean)),
      },
    };
  },
);

/** The same kind of format at another width, or else plain integers. One of eight bits or more is wide enough. */
function ofWidth(format: Format, bits: number): Format {
  if (format.element.bits >= 8) return format;
  const width = Math.max(2, Math.min(8, bits));
  return parseFormat(atWidth(nameFormat(format), width) ?? `int${width}:block=row`);
}

/** One basis for the whole model, from what every norm of the stream gives. */
async function turnStream(
  network: Network,
  job: Calibration,
  axesOf: (moments: Tensor) => Tensor,
  counts: number[],
): Promise<Network & Disposable> {
  const { architecture } = network;
  if (!streamFolds(architecture)) return withChangedParameters(network, () => new Map());
  const { axes } = await onceOnly(job, 'stream', async () => {
    using stats = new InputStats({ hessian: true });
    using samples = new Sums();
    const firsts = streamNormsOf(architecture).flatMap(({ readers }) => readers[0]?.weight ?? []);
    const hooksFor = (sequence: number): Hooks => ({
      input(weights, x) {
        const [first = ''] = weights;
        if (firsts.includes(first)) stats.add(x);
        if (firsts.includes(first) && sequence === 0) samples.add(first, x);
        return x;
      },
    });
    using plain = withChangedParameters(network, (parameters) =>
      foldMaps(architecture, parameters, { stream: 'gains' }),
    );
    (await finalStates(plain, job.sequences, { signal: job.signal, advance: job.advance, hooksFor }))[
      Symbol.dispose
    ]();
    return scoped(() => {
      const moments = stats.hessian();
      const found = axesOf(moments);
      drawStream(
        job.journal,
        firsts.flatMap((name) => samples.get(name) ?? []),
        moments,
        found,
        counts,
      );
      return { axes: found };
    });
  });
  const turn = (parameters: ReadonlyMap<string, Tensor>): Map<string, Tensor> =>
    foldMaps(architecture, parameters, { stream: { matrix: axes.transpose(), inverse: axes } });
  return withChangedParameters(network, turn, [axes]);
}
