/** Perceptual colour scales that follow the theme. */

import {
  interpolateLab,
  interpolateViridis,
  lab,
  piecewise,
  range,
  rgb,
  type ScaleContinuousNumeric,
  scaleLinear,
  scaleSymlog,
} from 'd3';

import type { ColourScale, Theme } from '../protocol/drawings';

/** An odd count gives zero a colour of its own. */
const STEPS = 255;

/** None is on the ramp beside which it is used. */
export const NAN_COLOUR = '#ff00ff';
export const INFINITY_COLOUR = '#00e000';
export const UNUSED_COLOUR = '#ff5533';

/** Lightness moves away from the background's, equally on both sides, as magnitude grows. */
const DIVERGING = {
  light: piecewise(interpolateLab, [
    '#08306b',
    '#2f7fbf',
    '#a3cbe5',
    '#f7f7f7',
    '#f5b596',
    '#cd4f3c',
    '#67001f',
  ]),
  dark: piecewise(interpolateLab, [
    '#d2ecff',
    '#58a6e8',
    '#24598c',
    '#16171a',
    '#8c4322',
    '#ec8a45',
    '#ffe5c2',
  ]),
};

/** From values to positions between 0 and 1. */
export function positions({ low, high, knee }: ColourScale): ScaleContinuousNumeric<number, number> {
  return (knee ? scaleSymlog().constant(knee) : scaleLinear()).domain([low, high]).clamp(true);
}

export function ramp({ kind }: ColourScale, theme: Theme): (position: number) => string {
  const diverging: (position: number) => string = DIVERGING[theme];
  return {
    sequential: interpolateViridis,
    diverging,
    highlight: (position: number) => diverging(0.5 + position / 2),
  }[kind];
}

export function colourOf(scale: ColourScale, theme: Theme): (value: number) => string {
  const [position, colour] = [positions(scale), ramp(scale, theme)];
  return (value) =>
    Number.isFinite(value) ? colour(position(value)) : Number.isNaN(value) ? NAN_COLOUR : INFINITY_COLOUR;
}

/** The same colours as pixels, through a table, since a d3 call per pixel is too slow to pan with. */
export function pixelOf(scale: ColourScale, theme: Theme): (value: number) => number {
  const pack = (colour: string): number => {
    const { r, g, b } = rgb(colour);
    return new Uint32Array(Uint8Array.of(r, g, b, 255).buffer)[0] ?? 0;
  };
  const colour = ramp(scale, theme);
  const table = Uint32Array.from(range(STEPS), (step) => pack(colour(step / (STEPS - 1))));
  const [nan, infinity] = [pack(NAN_COLOUR), pack(INFINITY_COLOUR)];
  const { knee } = scale;
  const warp = (value: number): number =>
    knee ? Math.sign(value) * Math.log1p(Math.abs(value / knee)) : value;
  const [start, span] = [warp(scale.low), warp(scale.high) - warp(scale.low)];
  return (value) => {
    if (!Number.isFinite(value)) return Number.isNaN(value) ? nan : infinity;
    const position = span ? Math.min(1, Math.max(0, (warp(value) - start) / span)) : 0.5;
    return table[Math.round(position * (STEPS - 1))] ?? 0;
  };
}

/** Whichever of black and white reads better on a colour. */
export const inkOn = (colour: string): string => (lab(colour).l > 49.5 ? '#000' : '#fff');
