/** Charts on a page: dense grids go to a canvas, and the rest to an SVG. */

import { select } from 'd3';

import type { Brush, Corner, Raster, Surface } from '../../src/charts/surface';
import type { Size, Theme } from '../../src/protocol/drawings';

export const currentTheme = (): Theme =>
  document.body.matches('.vscode-light, .vscode-high-contrast-light') ? 'light' : 'dark';

const themeValue = (name: string): string => getComputedStyle(document.body).getPropertyValue(`--${name}`);

const images = new WeakMap<Raster, OffscreenCanvas>();

function imageOf(raster: Raster): OffscreenCanvas {
  let image = images.get(raster);
  if (!image) {
    images.set(raster, (image = new OffscreenCanvas(raster.columns, raster.rows)));
    image.getContext('2d')?.putImageData(new ImageData(raster.pixels, raster.columns), 0, 0);
  }
  return image;
}

/** Empties the figure's SVG. Its canvas is cleared and placed when a brush is asked for. */
export function freshSurface(figure: Element, size: Size): Surface {
  const svg = select(figure).select<SVGSVGElement>(':scope > svg');
  svg.selectChildren().remove();
  return {
    ...size,
    theme: currentTheme(),
    plot: ({ left, top }) => svg.append('g').attr('transform', `translate(${left},${top})`),
    brush: (origin, area) => brushFor(placeCanvas(figure, origin, area)),
  };
}

/** Gives a context that counts in CSS pixels. */
export function placeCanvas(
  figure: Element,
  { left, top }: Corner,
  { width, height }: Size,
): CanvasRenderingContext2D {
  const context = figure.querySelector('canvas')?.getContext('2d');
  if (!context) throw new Error('This window cannot draw on a canvas.');
  const { canvas } = context;
  [canvas.width, canvas.height] = [
    Math.round(width * devicePixelRatio),
    Math.round(height * devicePixelRatio),
  ];
  Object.assign(canvas.style, {
    left: `${left}px`,
    top: `${top}px`,
    width: `${width}px`,
    height: `${height}px`,
  });
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

function brushFor(context: CanvasRenderingContext2D): Brush {
  const [ink, paper, muted] = [themeValue('ink'), themeValue('paper'), themeValue('muted')];
  Object.assign(context, {
    imageSmoothingEnabled: false,
    font: `11px ${themeValue('font')}`,
    textAlign: 'center',
    textBaseline: 'middle',
  });
  return {
    fill: (box, fillStyle) => Object.assign(context, { fillStyle }).fillRect(...box),
    image(raster, part, box) {
      context.clearRect(...box);
      context.drawImage(imageOf(raster), 0, 0, part.columns, part.rows, ...box);
    },
    dot(x, y, fillStyle) {
      Object.assign(context, { fillStyle, strokeStyle: muted, lineWidth: 0.75 }).beginPath();
      context.arc(x, y, 3, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    },
    write: (text, x, y, room, fillStyle = muted) =>
      Object.assign(context, { fillStyle }).fillText(text, x, y, room),
    outline(box) {
      Object.assign(context, { strokeStyle: paper, lineWidth: 4 }).strokeRect(...box);
      Object.assign(context, { strokeStyle: ink, lineWidth: 2 }).strokeRect(...box);
    },
  };
}
