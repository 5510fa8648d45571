import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, query, state } from 'lit/decorators.js';

import { BITS, describeFigure, figureOrLargest, type Row, type TensorFigure } from '../../src/charts/figures';
import { meaningsIn } from '../../src/charts/glossary';
import type { Table } from '../../src/protocol/exports';
import { product } from '../../src/protocol/geometry';
import { formatShape } from '../../src/protocol/wording';
import { exportTable } from '../parts/exports';
import { empty, icon } from '../parts/states';
import { View } from '../parts/view';

/** As in the stylesheet. Only the rows in sight exist, since a model may have a hundred thousand. */
const ROW_HEIGHT = 22;

interface Column {
  title: string;
  text: (row: Row) => string;
  rank: (row: Row, index: number) => number | string;
}

/** It emits `choose` with a tensor's name. */
@customElement('ql-tensor-list')
export class TensorList extends View {
  @property({ attribute: false }) rows: Row[] = [];
  @property({ attribute: false }) figure!: TensorFigure;
  @property() chosen?: string;

  @state() private order = { column: 0, descending: false };
  @state() private firstInSight = 0;
  @query('.rows') private scroller?: HTMLElement;
  private sorted: Row[] = [];
  private hasStacks = false;

  private get columns(): Column[] {
    const { figure } = this;
    return [
      {
        title: 'Name',
        text: ({ name }) => name.replace(/^model\.(?:language_model\.)?(.+?)(?:\.weight)?$/, '$1'),
        rank: (_, index) => index,
      },
      { title: 'Shape', text: ({ shape }) => formatShape(shape), rank: ({ shape }) => product(shape) },
      { title: 'Format', text: ({ format }) => format, rank: ({ format }) => format },
      {
        title: figure.label,
        text: (row) => describeFigure(figure, row),
        rank: (row) => figureOrLargest(figure, row) ?? -Infinity,
      },
    ];
  }

  protected override willUpdate(changes: PropertyValues): void {
    if (changes.has('rows')) this.hasStacks = this.rows.some(({ shape }) => shape.length > 2);
    if (!['rows', 'figure', 'order'].some((key) => changes.has(key))) return;
    const column = this.columns[this.order.column];
    const ranked = this.rows.map((row, index) => ({ row, rank: column?.rank(row, index) ?? 0 }));
    const direction = this.order.descending ? -1 : 1;
    this.sorted = ranked
      .sort((a, b) => direction * (Number(a.rank > b.rank) - Number(a.rank < b.rank)))
      .map(({ row }) => row);
  }

  protected override updated(changes: PropertyValues<this>): void {
    if (!this.scroller || !changes.has('chosen')) return;
    const top = ROW_HEIGHT * this.sorted.findIndex(({ name }) => name === this.chosen);
    if (top < 0) return;
    this.scroller.scrollTop = Math.min(
      top,
      Math.max(this.scroller.scrollTop, top + 2 * ROW_HEIGHT - this.scroller.clientHeight),
    );
  }

  protected override render(): TemplateResult {
    const { sorted, columns } = this;
    if (sorted.length === 0) return empty('No tensor matches. Try a shorter search.');
    const first = Math.min(this.firstInSight, sorted.length - 1);
    const inSight = sorted.slice(first, first + Math.ceil(screen.height / ROW_HEIGHT) + 1);
    const onScroll = (): void =>
      void (this.firstInSight = Math.floor((this.scroller?.scrollTop ?? 0) / ROW_HEIGHT));
    const chosenInSight = inSight.some(({ name }) => name === this.chosen);
    return html`<div
        role="grid"
        aria-label="Tensors"
        aria-rowcount=${sorted.length + 1}
        class="rows ${this.hasStacks ? 'stacked' : ''}"
        aria-activedescendant=${chosenInSight ? 'chosen-tensor' : nothing}
        tabindex="0"
        @keydown=${this.onKey}
        @scroll=${onScroll}
      >
        <div role="row" class="heading">${columns.map((column, index) => this.heading(column, index))}</div>
        <div
          role="rowgroup"
          .style=${`height: ${sorted.length * ROW_HEIGHT}px; padding-top: ${first * ROW_HEIGHT}px`}
        >
          ${inSight.map(
            (row, index) =>
              html`<div
                role="row"
                id=${row.name === this.chosen ? 'chosen-tensor' : nothing}
                aria-rowindex=${first + index + 2}
                aria-selected=${row.name === this.chosen}
                @click=${() => this.emit('choose', row.name)}
              >
                ${columns.map(({ text }) => html`<span role="gridcell" title=${text(row)}><bdi>${text(row)}</bdi></span>`)}
              </div>`,
          )}
        </div>
      </div>
      <span class="corner">${exportTable('Tensors', () => this.table())}</span>`;
  }

  private table(): Table['rows'] {
    const { key, label, value } = this.figure;
    const own = key === BITS.key ? [] : [value];
    return [
      ['Name', 'Shape', 'Format', BITS.label, 'Bytes', ...own.map(() => label)],
      ...this.sorted.map((row) => [
        row.name,
        row.shape.join('x'),
        row.format,
        row.bitsPerWeight,
        row.bytes,
        ...own.map((of) => of(row)),
      ]),
    ];
  }

  private heading({ title }: Column, column: number): TemplateResult {
    const { descending } = this.order;
    const isSorted = this.order.column === column;
    const sortBy = (): void =>
      void (this.order = { column, descending: isSorted ? !descending : column > 0 });
    return html`<span
      role="columnheader"
      aria-sort=${isSorted ? (descending ? 'descending' : 'ascending') : 'none'}
    >
      <button title=${meaningsIn(title) || nothing} @click=${sortBy}>
        ${title}${isSorted ? icon(descending ? 'chevron-down' : 'chevron-up') : nothing}
      </button>
    </span>`;
  }

  private readonly onKey = (event: KeyboardEvent): void => {
    const step = { ArrowUp: -1, ArrowDown: 1, PageUp: -10, PageDown: 10, Home: -Infinity, End: Infinity }[
      event.key
    ];
    if (!step) return;
    event.preventDefault();
    const index = this.sorted.findIndex(({ name }) => name === this.chosen) + step;
    this.emit('choose', this.sorted[Math.max(0, Math.min(this.sorted.length - 1, index))]?.name);
  };
}
