/** A drawing as SVG or PNG, with no browser. */

import { readFile } from 'node:fs/promises';
import path from 'node:path';

import { initWasm, Resvg } from '@resvg/resvg-wasm';
import { DOMParser } from 'linkedom';
import { PNG } from 'pngjs';

import { mapHeight } from '../../charts/map-layout';
import { drawSheet } from '../../charts/sheet';
import type { Raster } from '../../charts/surface';
import { checkExport, writeWholeFile } from '../../checkpoint/output/file';
import type { Drawing, Size, Theme } from '../../protocol/drawings';
import { badUsage } from '../../protocol/errors';
import type { DrawRequest, Exported, Sheet } from '../../protocol/exports';
import { PACKAGE_ROOT } from '../../tensor/package-root';

const FONT = 'DejaVu Sans Condensed';
const USUAL_SIZE = { width: 840, height: 460 };
/** A map's rows are this much higher than on a page. */
const MAP_ZOOM = 2;
/** So that a PNG is sharp on a dense screen. */
const ZOOM = 2;

/** The variables of `media/charts.css`. */
const PALETTES: Record<Theme, Record<string, string>> = {
  light: {
    paper: '#ffffff',
    ink: '#1f1f1f',
    muted: '#5c5c5c',
    accent: '#bf8803',
    blue: '#1a85ff',
    orange: '#d97a2b',
    green: '#388a34',
    purple: '#652d90',
    red: '#e51400',
    yellow: '#bf8803',
  },
  dark: {
    paper: '#1f1f1f',
    ink: '#e0e0e0',
    muted: '#a8a8a8',
    accent: '#cca700',
    blue: '#3794ff',
    orange: '#d97a2b',
    green: '#89d185',
    purple: '#b180d7',
    red: '#f14c4c',
    yellow: '#cca700',
  },
};

const bundled = (file: string): Promise<Buffer<ArrayBuffer>> => readFile(path.join(PACKAGE_ROOT, file));

export const sizeOf = ({ width = USUAL_SIZE.width, height = USUAL_SIZE.height }: Partial<Size>): Size => ({
  width,
  height,
});

function encode({ rows: height, columns: width, pixels }: Raster): string {
  const png = Object.assign(new PNG({ width, height }), { data: Buffer.from(pixels.buffer) });
  return `data:image/png;base64,${PNG.sync.write(png, { filterType: 0 }).toString('base64')}`;
}

export async function toSvg(
  drawing: Drawing,
  { theme = 'light', width, height }: Omit<Sheet, 'out'> = {},
): Promise<string> {
  const variables: Record<string, string> = {
    ...PALETTES[theme],
    font: `'${FONT}', 'Segoe UI', Helvetica, sans-serif`,
  };
  const filledIn = (text: string): string =>
    text.replace(/var\(--(\w+)\)/g, (all, name: string) => variables[name] ?? all);
  const document = new DOMParser().parseFromString(
    '<svg xmlns="http://www.w3.org/2000/svg"/>',
    'image/svg+xml',
  );
  const svg = document.documentElement as unknown as SVGSVGElement;
  const size = sizeOf({
    width,
    height: height ?? (drawing.kind === 'map' ? mapHeight(drawing.cells, MAP_ZOOM) : undefined),
  });
  drawSheet(svg, drawing, { ...size, theme, encode });

  for (const { attributes } of Array.from(svg.querySelectorAll('[style], [fill]')))
    for (const attribute of Array.from(attributes)) attribute.value = filledIn(attribute.value);
  const rules = filledIn(String(await bundled('media/charts.css'))).replace(/\/\*[^]*?\*\/|\n */g, '');
  svg.prepend(
    Object.assign(svg.ownerDocument.createElementNS(svg.namespaceURI, 'style'), { textContent: rules }),
  );
  // XML cannot hold these even as references, and a name may.
  return svg.outerHTML.replace(/[\p{Cc}\p{Cs}\ufffe\uffff]/gu, '\ufffd');
}

let rasterizer: Promise<void> | undefined;

export async function toPng(svg: string, zoom = ZOOM): Promise<Uint8Array> {
  await (rasterizer ??= bundled('dist/resvg.wasm').then(initWasm));
  const font = { fontBuffers: [await bundled('dist/plot-font.ttf')], defaultFontFamily: FONT };
  return new Resvg(svg, { font, fitTo: { mode: 'zoom', value: zoom } }).render().asPng();
}

/** Before any work is done. */
export async function checkSheet(sheet: Sheet): Promise<void> {
  if (!/\.(png|svg)$/i.test(sheet.out))
    throw badUsage(`${sheet.out} must end in .png or .svg, which says what to write.`);
  await checkExport(sheet);
}

export async function saveDrawing({ drawing, ...sheet }: DrawRequest): Promise<Exported> {
  await checkSheet(sheet);
  const svg = await toSvg(drawing, sheet);
  await writeWholeFile(sheet, /\.png$/i.test(sheet.out) ? await toPng(svg) : svg);
  return { out: path.resolve(sheet.out), title: drawing.title };
}
