import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KNOWN_DIFFERENCES } from './known-differences.js';

const read = (path) => readFileSync(new URL(path, import.meta.url), 'utf8');
const guide = read('../../docs/migrating-from-spring.md');
const unindented = (code) => code.replace(/^ +/gm, '');

test('the guide’s Java is that of the API which the proof runs', () => {
  const [, code] = /```java\n(.*?)```/s.exec(guide);
  expect(unindented(read('current/src/main/java/interop/Api.java'))).toContain(unindented(code));
});

test('the chain for DPoP without the starter is that of the API which the proof runs', () => {
  const [, code] = /### Without the starter.*?```java\n(.*?)```/s.exec(read('../../java/README.md'));
  expect(unindented(read('current/src/main/java/interop/DpopApi.java'))).toContain(unindented(code));
});

test('the guide names each field and error code in which the proof finds the answers to differ', () => {
  const [section] = /### In the answers.*?\n### /s.exec(guide);
  const differences = Object.values(KNOWN_DIFFERENCES).flatMap(Object.values).flat();
  const names = differences.flatMap((text) => /^error: (\w+) → (\w+)|^[-+~].*?(\w+)$/.exec(text)?.slice(1) ?? []);
  for (const name of new Set(names.filter(Boolean))) expect(section).toContain(`\`${name}\``);
});
