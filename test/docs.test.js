import { existsSync } from 'node:fs'
import { posix } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { PAGES, read } from './support/pages.js'

const inCheckout = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))

test('every npm script and every link in the docs is there', () => {
  const { scripts } = JSON.parse(read('package.json'))
  const anchorsOf = (page) =>
    Array.from(read(page).matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  const missing = PAGES.flatMap((page) => [
    ...Array.from(read(page).matchAll(/npm run ([\w-]+)/g), ([, name]) => name).filter((name) => !scripts[name]),
    ...Array.from(read(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)).flatMap(([link, path, anchor]) => {
      const target = path ? posix.join(posix.dirname(page), path) : page
      return existsSync(inCheckout(target)) && (!anchor || anchorsOf(target).includes(anchor))
        ? []
        : [`${page}: ${link}`]
    }),
  ])
  expect(missing).toEqual([])
})
