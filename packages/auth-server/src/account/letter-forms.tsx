import type { VNode } from 'preact';
import { renderToString } from 'preact-render-to-string';
import type { Settings } from '../settings.js';
import type { Letter } from './letters.js';

type Brand = Pick<Settings, 'brandName' | 'brandLogo'>;

// Inline, because mail programs drop stylesheets.
const BODY = 'margin:0;padding:24px;font:16px/1.5 system-ui,sans-serif;color:#1b1f2a;background:#ffffff';
const BUTTON =
  'display:inline-block;padding:12px 20px;border-radius:8px;background:#2b54d4;color:#ffffff;font-weight:600;text-decoration:none';
const SMALL = 'color:#596174;font-size:14px;overflow-wrap:anywhere';

function Html({ brand, letter }: { brand: Brand; letter: Letter }): VNode {
  const { subject, opening, button, closing } = letter;
  return (
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>{subject}</title>
      </head>
      <body style={BODY}>
        <main style="max-width:520px;overflow-wrap:anywhere">
          <p style="font-weight:600;color:#596174">
            {brand.brandLogo && (
              <img src={brand.brandLogo} alt="" height="32" style="vertical-align:middle;margin-right:8px" />
            )}
            {brand.brandName}
          </p>
          <h1 style="font-size:22px">{subject}</h1>
          <p>{opening}</p>
          {button && (
            <>
              <p>
                <a href={button.url} style={BUTTON}>
                  {button.label}
                </a>
              </p>
              <p style={SMALL}>{button.url}</p>
            </>
          )}
          <p>{closing}</p>
        </main>
      </body>
    </html>
  );
}

export function inBothForms(brand: Brand, letter: Letter): Record<'subject' | 'text' | 'html', string> {
  const { subject, opening, button, closing } = letter;
  const paragraphs = [opening, button && `${button.label}:\n${button.url}`, closing, brand.brandName];
  return {
    subject,
    text: `${paragraphs.filter(Boolean).join('\n\n')}\n`,
    html: `<!doctype html>${renderToString(<Html brand={brand} letter={letter} />)}`,
  };
}
