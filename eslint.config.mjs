import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** Imports only point down this list. */
const ROOMS = [
  'extension',
  'cli',
  'engine',
  'charts',
  'plan',
  'runtimes',
  'loading',
  'methods',
  'analysis',
  'model',
  'checkpoint',
  'formats',
  'tensor',
  'protocol',
];

const arithmetic = ROOMS.slice(ROOMS.indexOf('plan'), -1).map((room) => `${room}/`);

/** What a room must not know, though it lies below. Front ends do no arithmetic, so they see only the client. */
const frontEnd = ['engine/(?!client$)', 'charts/', ...arithmetic];
const UNKNOWN_TO = {
  extension: ['cli/', ...frontEnd],
  cli: frontEnd,
  charts: arithmetic,
  methods: ['checkpoint/'],
  analysis: ['checkpoint/'],
  model: ['checkpoint/'],
};

const forbid = (files, ...patterns) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

const rooms = ROOMS.map((room, index) => {
  const closed = [...ROOMS.slice(0, index).map((above) => `${above}/`), ...(UNKNOWN_TO[room] ?? [])];
  return forbid(
    [`src/${room}/**`],
    {
      regex: `^(\\.\\./)+(${[...closed, 'webview/'].join('|')})`,
      message: 'See the rooms in docs/architecture.md.',
    },
    ...(room === 'extension' ? [] : [{ regex: '^vscode$', message: 'Only src/extension knows the editor.' }]),
    ...(room === 'tensor'
      ? []
      : [{ regex: '/tensor/addon$', allowTypeImports: true, message: 'Only src/tensor calls the addon.' }]),
  );
});

export default defineConfig(
  { ignores: ['dist', '.cache', 'native', 'release'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['test/e2e/**', 'test/bench/**', 'test/support/editor.mjs'],
    languageOptions: { globals: globals.browser },
  },
  {
    files: ['src/**/*.ts', 'webview/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { ignoreUsingDeclarations: true }],
    },
  },
  // The extension host loads its test modules with `require`.
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  rooms,
  forbid(['webview/**'], {
    regex: '/src/(?!protocol/|charts/)|^(vscode$|node:)',
    message: 'A page knows only src/protocol and src/charts.',
  }),
);
