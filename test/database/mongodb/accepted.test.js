import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { ACCEPTED } from './accepted.js'

test('the docs list the differences that the differential test accepts', () => {
  const page = readFileSync(new URL('../../../docs/mongodb.md', import.meta.url), 'utf8')
  const section = page.split('\n## ').find((part) => part.startsWith('Accepted differences'))
  const listed = [...section.matchAll(/^- \*\*(.+?)\.\*\*/gm)].map(([, name]) => name)
  expect(listed.sort()).toEqual(ACCEPTED.map(({ name }) => name).sort())
})
