import '../charts/legend';
import './pane';
import './tensor.css';

import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';
import { repeat } from 'lit/directives/repeat.js';

import { INFINITY_COLOUR, NAN_COLOUR } from '../../src/charts/colours';
import { type Extent, LAYER_STYLES, scaleFor, unitOf } from '../../src/charts/layers';
import { around } from '../../src/charts/viewport';
import type { ColourScale } from '../../src/protocol/drawings';
import { matrixShape, type Position, type Region, type Shape, whole } from '../../src/protocol/geometry';
import type { TensorSummary } from '../../src/protocol/inspection';
import type { LayerName } from '../../src/protocol/view';
import { swatch } from '../charts/legend';
import { tabs } from '../parts/controls';
import { iconButton } from '../parts/states';
import { term } from '../parts/terms';
import { View } from '../parts/view';
import { viewAfterKey } from './gestures';
import type { Heatmap } from './heatmap';
import type { PaneSpec } from './pane';

const LAYER_TABS = Object.entries(LAYER_STYLES).flatMap(([key, { label, hint, pinned }]) =>
  pinned ? [] : { key: key as LayerName, label, hint },
);

/** One tensor in one or more panes, which share their zoom. Those on one layer share a colour scale too. */
@customElement('ql-tensor-view')
export class TensorView extends View {
  @property({ attribute: false }) tensor!: TensorSummary;
  @property({ attribute: false }) panes: PaneSpec[] = [];
  @property() layer: LayerName = 'weights';

  /** A place to zoom in on and pick. */
  @property({ attribute: false }) at?: Position;
  @state() private view!: Region;
  @state() private picked?: Position;
  @state() private showSigns = false;
  @state() private extents = new Map<string, Extent>();

  private get shape(): Shape {
    return matrixShape(this.tensor.shape);
  }

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (changes.has('tensor') && changes.get('tensor')?.name !== this.tensor.name) this.extents = new Map();
    // Stepping through tensors of one shape keeps the place.
    if (changes.has('tensor') && String(changes.get('tensor')?.shape) !== String(this.tensor.shape)) {
      this.view = whole(this.shape);
      this.picked = undefined;
    }
    if (changes.has('at') && this.at) [this.view, this.picked] = [around(this.at, this.shape), this.at];
  }

  protected override render(): TemplateResult {
    const keyOf = ({ subject }: PaneSpec): string => JSON.stringify([subject, this.tensor.name]);
    const layerOf = ({ layer = this.layer }: PaneSpec): LayerName => layer;
    const extentsOf = (layer: LayerName): Extent[] =>
      this.panes.flatMap((pane) => this.extents.get(layer + keyOf(pane)) ?? []);
    const scaleOf = (layer: LayerName): ColourScale | undefined =>
      extentsOf(layer).length > 0
        ? scaleFor(LAYER_STYLES[layer], extentsOf(layer), !this.showSigns)
        : undefined;
    const pane = (spec: PaneSpec): TemplateResult =>
      html`<ql-pane
        .spec=${spec}
        .tensor=${this.tensor.name}
        .shape=${this.shape}
        .layer=${layerOf(spec)}
        .view=${this.view}
        .scale=${scaleOf(layerOf(spec))}
        .picked=${this.picked}
        @move=${({ detail }: CustomEvent<Region>) => (this.view = detail)}
        @pick=${({ detail }: CustomEvent<Position>) => (this.picked = detail)}
        @extent=${({ detail }: CustomEvent<Extent>) => (this.extents = new Map(this.extents).set(layerOf(spec) + keyOf(spec), detail))}
      ></ql-pane>`;
    const layers = [...new Set(this.panes.map(layerOf))];
    const choice = layers.includes(this.layer)
      ? tabs('Layer', LAYER_TABS, this.layer, (layer) => (this.layer = layer))
      : html`<span class="muted">${layers.map((layer) => LAYER_STYLES[layer].hint)}</span>`;
    return html`<div class="toolbar">
        ${choice}
        <span class="zoom">
          ${iconButton('zoom-in', 'Zoom in (+)', () => this.press('+'))}
          ${iconButton('zoom-out', 'Zoom out (−)', () => this.press('-'))}
          ${iconButton('screen-full', 'Show the whole tensor (0)', () => this.press('0'))}
        </span>
      </div>
      <div class="legends">
        ${layers.map((layer) => html`<div class="legend">${this.legend(layer, scaleOf(layer), extentsOf(layer))}</div>`)}
      </div>
      <div class="panes">${repeat(this.panes, keyOf, pane)}</div>`;
  }

  private legend(
    layer: LayerName,
    scale: ColourScale | undefined,
    extents: Extent[],
  ): TemplateResult | typeof nothing {
    if (!scale) return nothing;
    const { threshold } = LAYER_STYLES[layer];
    const isSigned = !threshold && extents.some(({ least }) => least < 0);
    return html`<span class="unit">${term(unitOf(layer, scale, extents))}</span>
      <ql-ramp .scale=${scale}></ql-ramp>
      ${isSigned ? html`<vscode-checkbox label="Signs" ?checked=${this.showSigns} @change=${() => (this.showSigns = !this.showSigns)}></vscode-checkbox>` : nothing}
      ${threshold ? swatch(`under ${threshold}`, 'transparent') : nothing}
      ${extents.some(({ hasNaN }) => hasNaN) ? swatch('NaN', NAN_COLOUR) : nothing}
      ${extents.some(({ hasInfinity }) => hasInfinity) ? swatch('Inf', INFINITY_COLOUR) : nothing}`;
  }

  private press(key: string): void {
    const heatmap = this.querySelector<Heatmap>('ql-heatmap');
    this.view = (heatmap && viewAfterKey(key, heatmap.stage)) ?? this.view;
  }
}
