/** Hermes refuses to compile a bundle that has an `import()` left in it, even one that never runs. */
export const importUrl = <Part>(url: string): Promise<Part> =>
  Promise.reject(new Error(`React Native cannot import ${url}`))
