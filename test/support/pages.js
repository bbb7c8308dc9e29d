import { readdirSync, readFileSync } from 'node:fs'

export const PAGES = [
  'README.md',
  ...readdirSync(new URL('../../docs', import.meta.url))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]

export const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')

export const blocksOf = (page, language = 'js') =>
  Array.from(read(page).matchAll(/^```(\w+)\n(.*?)^```/gms)).flatMap(([, named, code]) =>
    named === language ? [code] : [],
  )
