import { Task } from '@lit/task';
import { pointer, scaleLinear } from 'd3';
import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, query } from 'lit/decorators.js';

import { type Position, type Region, type Shape, whole } from '../../src/protocol/geometry';
import type { Absence, LayerName, Tile, TileRequest, Viewed } from '../../src/protocol/view';
import type { ColourScale } from '../charts/colours';
import { freshCanvas, freshPlot, outline } from '../charts/drawing';
import { host } from '../host';
import { empty, failed, waiting } from '../parts/states';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';
import { drawAxes, drawProfiles, FRAME } from './frame';
import { followPointer, type Stage, viewAfterKey } from './gestures';
import { extentOf, LAYERS } from './layers';
import { boxOf, paintTile } from './paint';
import { cellFacts, describePosition, probeFacts } from './readout';
import { positionAt, tileFor } from './viewport';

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

  get stage(): Stage {
    const size = {
      width: Math.max(1, this.width - FRAME.left - FRAME.right),
      height: Math.max(1, this.height - FRAME.top - FRAME.bottom),
    };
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
    const { value, error } = this.overview;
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
        aria-label="${LAYERS[this.layer].label} of ${this.viewed.tensor}. Arrow keys pan, plus and minus zoom, 0 resets, Enter shows the block at the centre."
        @keydown=${this.onKey}
        @click=${(event: MouseEvent) => this.emit('pick', this.positionOf(event))}
        @pointermove=${this.onHover}
        @pointerleave=${this.endHover}
        @wheel=${this.endHover}
      ></canvas>
      ${cover ? html`<div class="cover hatched">${cover}</div>` : nothing}`;
  }

  protected override firstUpdated(): void {
    followPointer(
      this.canvas,
      () => this.stage,
      (view) => this.emit('move', (this.view = view)),
    );
  }

  protected draw(): void {
    const { view, size } = this.stage;
    const { tiles, scale } = this;
    const projection = {
      x: scaleLinear([view.column, view.column + view.columns], [0, size.width]),
      y: scaleLinear([view.row, view.row + view.rows], [0, size.height]),
    };
    const context = freshCanvas(this.canvas, FRAME, size.width, size.height);
    const plot = freshPlot(this, FRAME);
    const finest = tiles.at(-1);
    if (!finest || !scale) return;
    for (const tile of tiles)
      paintTile(context, projection, tile, { scale, threshold: LAYERS[this.layer].threshold });
    if (this.marked) outline(context, ...boxOf(projection, this.marked));
    drawAxes(plot, projection, size, this.rowNames);
    if (!LAYERS[this.layer].sampled && this.layer !== 'bits') drawProfiles(plot, projection, size, finest);
    this.canvas.dataset.drawn = `${this.layer} ${finest.cell.rows}x${finest.cell.columns}`;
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
          ...cellFacts(tile, at, LAYERS[this.layer]),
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
