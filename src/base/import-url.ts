/** Imports a URL that no bundler should look at. `package.json` picks this file under the name `#import-url`. */
export const importUrl = <Part>(url: string): Promise<Part> => import(/* @vite-ignore */ /* webpackIgnore: true */ url)
