import { Task } from '@lit/task';
import { pointer } from 'd3';
import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, query } from 'lit/decorators.js';

import { extentOf, LAYER_STYLES } from '../../src/charts/layers';
import { inside } from '../../src/charts/surface';
import { drawTensor, FRAME } from '../../src/charts/tensor';
import { positionAt, tileFor } from '../../src/charts/viewport';
import type { ColourScale, TensorDrawing } from '../../src/protocol/drawings';
import { type Position, type Region, type Shape, whole } from '../../src/protocol/geometry';
import type { Absence, LayerName, Tile, TileRequest, Viewed } from '../../src/protocol/view';
import { freshSurface, placeCanvas } from '../charts/surface';
import { host } from '../host';
import { exportPicture } from '../parts/exports';
import { empty, failed, waiting } from '../parts/states';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';
import { followPointer, type GestureTarget, viewAfterKey } from './gestures';
import { cellFacts, describePosition, probeFacts } from './readout';

/** A view that is still moving is not worth a tile. */
const SETTLE_MS = 60;

/** One pane's map. It emits `move` with a viewport, `pick` with a position and `extent` with its range. */
@customElement('ql-heatmap')
export class Heatmap extends Figure {
  @property({ attribute: false }) viewed!: Viewed;
  @property({ attribute: false }) layer!: LayerName;
  @property({ attribute: false }) shape!: Shape;
  @property({ attribute: false }) view!: Region;
  @property({ attribute: false }) scale?: ColourScale;
  @property({ attribute: false }) marked?: Region;
  @property({ attribute: false }) rowNames?: string[];

  @query('canvas') private canvas!: HTMLCanvasElement;
  private hovering?: AbortController;

  /** The whole matrix, which sets the colours and fills in while a closer tile is on its way. */
  private readonly overview = new Task(this, {
    args: () => [this.requestFor(whole(this.shape))],
    task: async ([request], { signal }) => {
      const tile = await fetchTile(request, signal);
      signal.throwIfAborted();
      if (tile && 'values' in tile) this.emit('extent', extentOf(tile));
      return tile;
    },
  });

  private readonly closeUp = new Task(this, {
    args: () => [this.requestFor(this.view), this.requestFor(whole(this.shape))],
    task: async ([request, overview], { signal }) => {
      if (request === overview) return undefined;
      await new Promise((resolve) => setTimeout(resolve, SETTLE_MS));
      return fetchTile(request, signal);
    },
  });

  get stage(): GestureTarget {
    const size = inside(this.size, FRAME);
    return { view: this.view, shape: this.shape, size };
  }

  /** Coarse first. */
  private get tiles(): Tile[] {
    const tiles = [this.overview.value, this.closeUp.value].map((tile) =>
      tile && 'values' in tile ? tile : undefined,
    );
    return tiles[0] ? tiles.filter((tile) => tile !== undefined) : [];
  }

  /** As text, so that a task runs again only if the request differs. */
  private requestFor(view: Region): string | undefined {
    const request = (): TileRequest => ({
      ...this.viewed,
      layer: this.layer,
      ...tileFor(view, this.shape, this.stage.size),
    });
    return this.width > 0 ? JSON.stringify(request()) : undefined;
  }

  protected override render(): TemplateResult {
    const [{ value, error }, { drawing }] = [this.overview, this];
    const cover = error
      ? failed(error, () => void this.overview.run())
      : !value
        ? waiting('Reading…')
        : 'reason' in value
          ? empty(value.reason)
          : undefined;
    return html`<svg aria-hidden="true"></svg>
      <canvas
        tabindex="0"
        role="application"
        aria-label="${LAYER_STYLES[this.layer].label} of ${this.viewed.tensor}. Arrow keys pan, plus and minus zoom, 0 resets, Enter shows the block at the centre."
        @keydown=${this.onKey}
        @click=${(event: MouseEvent) => this.emit('pick', this.positionOf(event))}
        @pointermove=${this.onHover}
        @pointerleave=${this.endHover}
        @wheel=${this.endHover}
      ></canvas>
      ${cover ? html`<div class="cover hatched">${cover}</div>` : nothing}
      <span class="corner">${drawing ? exportPicture(drawing, this.size) : nothing}</span>`;
  }

  protected override firstUpdated(): void {
    followPointer(
      this.canvas,
      () => this.stage,
      (view) => this.emit('move', (this.view = view)),
    );
  }

  private get drawing(): TensorDrawing | undefined {
    const { viewed, layer, scale, view, tiles, marked, rowNames } = this;
    const title = [viewed.tensor, viewed.subject.format].filter(Boolean).join(', ');
    return scale && tiles.length > 0
      ? { kind: 'tensor', title, layer, scale, view, tiles, marked, rowNames }
      : undefined;
  }

  protected draw(): void {
    const [surface, { drawing }, { cell } = {}] = [freshSurface(this, this.size), this, this.tiles.at(-1)];
    if (!drawing) return void placeCanvas(this, FRAME, this.stage.size);
    drawTensor(surface, drawing);
    this.canvas.dataset.drawn = `${this.layer} ${cell?.rows}x${cell?.columns}`;
  }

  private positionOf(event: MouseEvent): Position {
    const [[x, y], { width, height }] = [pointer(event, this.canvas), this.stage.size];
    return positionAt(this.view, this.shape, { x: x / width, y: y / height });
  }

  private readonly onKey = (event: KeyboardEvent): void => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const view = viewAfterKey(event.key, this.stage);
    if (view) this.emit('move', view);
    else if (event.key === 'Enter') this.emit('pick', positionAt(this.view, this.shape, { x: 0.5, y: 0.5 }));
    else return;
    event.preventDefault();
  };

  private readonly onHover = (event: PointerEvent): void => {
    const [at, tile] = [this.positionOf(event), this.tiles.at(-1)];
    if (event.buttons || !tile) return this.endHover();
    this.hovering?.abort();
    const { signal } = (this.hovering = new AbortController());
    const token = this.rowNames?.[at.row];
    const title = token ? `Token ${at.row} (${token}), channel ${at.column}` : describePosition(at);
    host.call('probe', { ...this.viewed, ...at }, { signal }).then(
      (probe) =>
        signal.aborted ||
        showTooltip(event, title, [
          ...probeFacts(probe, token && 'Activation'),
          ...cellFacts(tile, at, LAYER_STYLES[this.layer]),
        ]),
      () => signal.aborted || hideTooltip(),
    );
  };

  private readonly endHover = (): void => {
    this.hovering?.abort();
    hideTooltip();
  };
}

async function fetchTile(
  request: string | undefined,
  signal: AbortSignal,
): Promise<Tile | Absence | undefined> {
  return request ? host.call('tile', JSON.parse(request) as TileRequest, { signal }) : undefined;
}
