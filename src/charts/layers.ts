/** How each layer of the tensor view is worded and coloured. */

import type { LayerName, Tile } from '../../src/protocol/view';
import type { ColourScale } from '../protocol/drawings';

export interface LayerStyle {
  label: string;
  hint: string;
  unit: string;
  /** Values cluster around zero with a long tail, which a linear scale would wash out. */
  heavyTailed?: boolean;
  /** Magnitudes below this are left blank. */
  threshold?: number;
  /** Zoomed out, a cell shows one of its values, not its extreme. */
  sampled?: boolean;
  /** Values span orders of magnitude. */
  logarithmic?: boolean;
  /** It has no tab, and shows only in a pane that is made for it. */
  pinned?: boolean;
}

export const LAYER_STYLES: Record<LayerName, LayerStyle> = {
  weights: {
    label: 'Weights',
    hint: 'The values that a runtime computes with',
    unit: 'Weight',
    heavyTailed: true,
  },
  scales: {
    label: 'Scales',
    hint: 'What the elements of each block are multiplied by',
    unit: 'Block scale',
    heavyTailed: true,
  },
  zeros: {
    label: 'Zero points',
    hint: 'The code that stands for zero in each block',
    unit: 'Zero point',
    sampled: true,
  },
  codes: {
    label: 'Codes',
    hint: 'The stored elements, before scaling',
    unit: 'Element value',
    sampled: true,
  },
  bits: {
    label: 'Bits',
    hint: 'Stored bits per weight, scales and zero points included',
    unit: 'Bits per weight',
    // Outliers have ten times the bits of their neighbours.
    heavyTailed: true,
  },
  outliers: {
    label: 'Outliers',
    hint: "Weights of at least 6 times the tensor's RMS",
    unit: '|Weight| ÷ RMS',
    threshold: 6,
    heavyTailed: true,
  },
  error: { label: 'Error', hint: 'Quantized minus original', unit: 'Error', heavyTailed: true },
  saliency: {
    label: 'Saliency',
    hint: 'How much each weight matters',
    unit: 'Saliency',
    logarithmic: true,
    pinned: true,
  },
  activations: {
    label: 'Activations',
    hint: 'The input for the first tokens of the text',
    unit: 'Activation',
    heavyTailed: true,
    pinned: true,
  },
};

/** What a pane's values ask of the colour scale. */
export interface Extent {
  least: number;
  most: number;
  /** A magnitude that most cells stay under. */
  typical: number;
  /** One that most cells exceed. */
  faint: number;
  hasNaN: boolean;
  hasInfinity: boolean;
}

export function extentOf({ values }: Tile): Extent {
  const extent = { least: Infinity, most: -Infinity, hasNaN: false, hasInfinity: false };
  const sample: number[] = [];
  const stride = 2 * Math.floor(values.length / 8192) + 1;
  values.forEach((value, index) => {
    if (Number.isNaN(value)) extent.hasNaN = true;
    else if (!Number.isFinite(value)) extent.hasInfinity = true;
    else {
      extent.least = Math.min(extent.least, value);
      extent.most = Math.max(extent.most, value);
      if (index % stride === 0) sample.push(Math.abs(value));
    }
  });
  const sorted = sample.sort((a, b) => a - b);
  const quantile = (among: number[], share: number): number => among[Math.floor(share * among.length)] ?? 0;
  return { ...extent, typical: quantile(sorted, 0.9), faint: quantile(sorted.filter(Boolean), 0.1) };
}

/** One scale for all panes. */
export function scaleFor(
  { heavyTailed, logarithmic, threshold }: LayerStyle,
  extents: Extent[],
  magnitudes: boolean,
): ColourScale {
  const [least, most] = [
    Math.min(...extents.map(({ least }) => least)),
    Math.max(...extents.map(({ most }) => most)),
  ];
  const peak = least <= most ? Math.max(-least, most) : 0;
  const knee =
    Math.max(...extents.map(({ typical, faint }) => (logarithmic ? faint : heavyTailed ? typical : 0))) ||
    undefined;
  if (threshold) return { kind: 'sequential', low: threshold, high: Math.max(peak, 2 * threshold), knee };
  if (least >= 0 && least <= most) return { kind: 'sequential', low: least, high: most, knee };
  return magnitudes
    ? { kind: 'sequential', low: 0, high: peak, knee }
    : { kind: 'diverging', low: -peak, high: peak, knee };
}

/** What the colours of a layer stand for. A sequential scale shows magnitudes. */
export const unitOf = (layer: LayerName, scale: ColourScale, extents: Extent[]): string =>
  scale.kind === 'sequential' && !LAYER_STYLES[layer].threshold && extents.some(({ least }) => least < 0)
    ? `|${LAYER_STYLES[layer].unit}|`
    : LAYER_STYLES[layer].unit;
