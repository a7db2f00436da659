interface Settings {
  issuer: string;
  clientId: string;
  apiUrl?: string;
  brandName: string;
  demo: boolean;
}

export const settings: Settings = await (await fetch('settings.json')).json();
