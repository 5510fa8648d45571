/** Buttons that take something out of a page. */

import type { TemplateResult } from 'lit';

import type { Action } from '../../src/protocol/command-line';
import type { Drawing, Size } from '../../src/protocol/drawings';
import type { Table } from '../../src/protocol/exports';
import { host } from '../host';
import { iconButton } from './states';

export const exportPicture = (drawing: Drawing, size?: Size): TemplateResult =>
  iconButton('export', `Export “${drawing.title}” as PNG or SVG…`, () =>
    host.call('exportPicture', { drawing, ...size }),
  );

export const exportTable = (title: string, rows: () => Table['rows'], icon = 'export'): TemplateResult =>
  iconButton(icon, `Export “${title}” as CSV…`, () => host.call('exportTable', { title, rows: rows() }));

export const copyCommand = (action: () => Action): TemplateResult =>
  iconButton('terminal', 'Copy as a command line', () => host.call('copyCommand', action()));
