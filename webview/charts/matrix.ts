import './legend';

import { pointer } from 'd3';
import { html, type TemplateResult } from 'lit';
import { customElement } from 'lit/decorators.js';

import { matrixCellAt } from '../../src/charts/matrix';
import { significant } from '../../src/charts/numbers';
import type { MatrixDrawing } from '../../src/protocol/drawings';
import { area, contains, inBlocks, whole } from '../../src/protocol/geometry';
import { term } from '../parts/terms';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Chart } from './chart';

@customElement('ql-matrix')
export class MatrixChart extends Chart<MatrixDrawing> {
  protected override readonly onHover = (event: MouseEvent): void => {
    const { shape, cell, values, unit, x, y } = this.drawing;
    const at = matrixCellAt(this.drawing, this.size, ...pointer(event, this));
    if (!contains(whole(shape), at)) return hideTooltip();
    const [down, across] = [Math.floor(at.row / cell.rows), Math.floor(at.column / cell.columns)];
    const value = values[down * inBlocks(shape, cell).columns + across] ?? NaN;
    showTooltip(event, `${y.label} ${at.row}, ${x.label.toLowerCase()} ${at.column}`, [
      [area(cell) > 1 ? `${unit}, at most` : unit, significant(value)],
    ]);
  };
}

export const matrixFigure = (drawing: MatrixDrawing): TemplateResult =>
  html`<figure class="picture tall">
    <figcaption><h2>${term(drawing.title)}</h2></figcaption>
    <ql-matrix .drawing=${drawing}></ql-matrix>
    <div class="legend">
      <ql-ramp .scale=${drawing.scale}></ql-ramp><span class="unit">${term(drawing.unit)}</span>
    </div>
  </figure>`;
